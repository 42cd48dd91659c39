"""Calls the user's steps as Lightning's loops would, from outside those loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.loggers import muted_loggers
from lightning_drmad.adapter.packages import beside, classes, is_a, overrides
from lightning_drmad.patches import shadowed


def takes(module: object, step: str, argument: str, **options: Any) -> bool:
    """Whether Lightning would pass this argument to the step."""
    in_signature = beside(module, "utilities.signature_utils.is_param_in_hook_signature")
    return in_signature(getattr(module, step), argument, **options)


def loss_in(output: Any) -> Tensor | None:
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


class Steps:
    def __init__(self, fit: Fit) -> None:
        self._fit, self._trainer, self._module = fit, fit.trainer, fit.module
        self._training_arguments, self._validation_arguments = (
            1 + takes(fit.module, step, "batch_idx", min_args=2) for step in ("training_step", "validation_step")
        )

    def transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        batch = self._trainer.precision_plugin.convert_input(batch)
        batch = self._module._on_before_batch_transfer(batch, dataloader_idx=dataloader_idx)
        return self._trainer.strategy.batch_to_device(batch, dataloader_idx=dataloader_idx)

    def precision(self, *, autocast: bool) -> AbstractContextManager[Any]:
        plain = self._fit.mixed_precision and not autocast
        return nullcontext() if plain else self._trainer.precision_plugin.forward_context()

    def training_loss(self, batch: Any, batch_idx: int) -> Tensor | None:
        return loss_in(self._module.training_step(*(batch, batch_idx)[: self._training_arguments]))

    def validation_output(self, batch: Any, batch_idx: int, dataloader_idx: int | None) -> Any:
        which = [] if dataloader_idx is None else [dataloader_idx]
        self._module.on_validation_batch_start(batch, batch_idx, *which)
        return self._module.validation_step(*(batch, batch_idx)[: self._validation_arguments], *which)

    def batch_size(self, batch: Any) -> int:
        """The weight that Lightning gives a logged value when it is told none."""
        try:
            return beside(self._trainer, "utilities.data.extract_batch_size")(batch)
        except classes("utilities.exceptions.MisconfigurationException"):  # type: ignore[misc]
            return 1

    @contextmanager
    def unseen(self, log: Callable[..., None]) -> Iterator[None]:
        """Inside, `self.log` goes to `log` and the loggers are deaf. The Trainer's progress is put back afterwards."""
        trainer = self._trainer
        with ExitStack() as undo:
            undo.callback(self._fit.set_progress, self._fit.progress)
            undo.enter_context(shadowed(trainer, "should_stop", trainer.should_stop))
            undo.enter_context(shadowed(trainer, "_loggers", muted_loggers(trainer)))
            for part in self._module.modules():
                if is_a(part, "LightningModule"):
                    undo.enter_context(shadowed(part, "log", log))
            yield

    def has_validation_start_hooks(self) -> bool:
        hooks = "on_validation_model_eval", "on_validation_start", "on_validation_epoch_start"
        return any(overrides(self._module, hook) for hook in hooks)

    @contextmanager
    def validating(self, loaders: list[Any]) -> Iterator[None]:
        """Inside, the Trainer says that it is validating, and the module's start hooks have run."""
        trainer, module = self._trainer, self._module
        loop = trainer.fit_loop.epoch_loop.val_loop
        with ExitStack() as undo:
            stage = beside(trainer, "trainer.states.RunningStage").VALIDATING
            undo.enter_context(shadowed(trainer.state, "stage", stage))
            if loop._combined_loader is None:  # steps may read trainer.val_dataloaders
                given = loaders if len(loaders) > 1 else loaders[0]
                combined = beside(trainer, "utilities.CombinedLoader")(given, "sequential")
                undo.enter_context(shadowed(loop, "_combined_loader", combined))
            module.on_validation_model_eval()
            module.on_validation_start()
            module.on_validation_epoch_start()
            yield
