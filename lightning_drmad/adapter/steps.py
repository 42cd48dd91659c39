"""Calls the user's steps as Lightning's loops would, from outside those loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.loggers import muted_loggers
from lightning_drmad.adapter.manual import loss_of_manual_step
from lightning_drmad.adapter.packages import beside, classes, is_a
from lightning_drmad.adapter.validation import acting_callbacks
from lightning_drmad.base.patches import all_shadowed, nothing, shadowed


def takes(module: object, step: str, argument: str, **options: Any) -> bool:
    """Whether Lightning would pass `argument` to the module's method named `step`, judging by its signature."""
    in_signature = beside(module, "utilities.signature_utils.is_param_in_hook_signature")
    return in_signature(getattr(module, step), argument, **options)


def loss_in(output: Any) -> Tensor | None:
    """The loss in a step's output, which is a tensor or a mapping with "loss"; None if there is none."""
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


class Steps:
    """Calls one fit's `training_step` and `validation_step` directly, with the arguments that Lightning would pass."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._trainer, self._module = fit, fit.trainer, fit.module
        self._training_arguments, self._validation_arguments = (
            1 + takes(fit.module, step, "batch_idx", min_args=2) for step in ("training_step", "validation_step")
        )

    def transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        """A batch as a step would get it: in the Trainer's precision, on the device, past the transfer hooks."""
        batch = self._trainer.precision_plugin.convert_input(batch)
        batch = self._module._on_before_batch_transfer(batch, dataloader_idx=dataloader_idx)
        return self._trainer.strategy.batch_to_device(batch, dataloader_idx=dataloader_idx)

    def precision(self) -> AbstractContextManager[Any]:
        """The context in which Lightning runs a forward pass, such as autocast."""
        return self._trainer.precision_plugin.forward_context()

    def training_output(self, batch: Any, batch_idx: int) -> Any:
        return self._module.training_step(*(batch, batch_idx)[: self._training_arguments])

    def training_loss(self, batch: Any, batch_idx: int) -> Tensor | None:
        step = partial(self.training_output, batch, batch_idx)
        return loss_in(step()) if self._module.automatic_optimization else loss_of_manual_step(self._fit, step)

    def validation_output(self, batch: Any, batch_idx: int, *dataloader_idx: int) -> Any:
        return self._module.validation_step(*(batch, batch_idx)[: self._validation_arguments], *dataloader_idx)

    def batch_size(self, batch: Any) -> int:
        """The batch size that Lightning infers to weigh a logged value when it is told none; 1 if it cannot."""
        try:
            return beside(self._trainer, "utilities.data.extract_batch_size")(batch)
        except classes("utilities.exceptions.MisconfigurationException"):  # type: ignore[misc]
            return 1

    @contextmanager
    def unseen(self, log: Callable[..., None]) -> Iterator[None]:
        """A context that hides steps from the Trainer: `self.log` goes to `log`, and the loggers are muted.

        The Trainer's progress and `should_stop` are put back afterwards.
        """
        trainer = self._trainer
        with ExitStack() as undo:
            undo.callback(self._fit.set_progress, self._fit.progress)
            undo.enter_context(shadowed(trainer, "should_stop", trainer.should_stop))
            undo.enter_context(shadowed(trainer, "_loggers", muted_loggers(trainer)))
            modules = [part for part in self._module.modules() if is_a(part, "LightningModule")]
            for part in (*modules, *acting_callbacks(self._fit)):
                undo.enter_context(shadowed(part, "log", log))
            yield


def validating_by_training_step(fit: Fit, name: str) -> AbstractContextManager[None]:
    """A context in which the validation step logs the training loss under `name`, and nothing else."""

    def validation_step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        with all_shadowed((part, "log", nothing) for part in modules):
            loss = steps.training_loss(batch, batch_idx)
        if loss is not None:
            fit.module.log(name, loss.reshape(()), batch_size=steps.batch_size(batch), sync_dist=fit.ranks.size > 1)

    steps, modules = Steps(fit), [part for part in fit.module.modules() if is_a(part, "LightningModule")]
    return shadowed(fit.module, "validation_step", validation_step)
