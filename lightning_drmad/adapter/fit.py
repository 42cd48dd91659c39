"""Reads and sets the state of one running fit: its progress, optimizer, precision and loaders."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_unflatten

from lightning_drmad.adapter.packages import Callback, LightningModule, Trainer, beside, is_a
from lightning_drmad.autodiff.full_precision import uses_tf32
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import are_finite

#: Attributes that Lightning keeps on a module for its own use.
MODULE_BOOKKEEPING = frozenset({"_automatic_optimization", "_log_hyperparams", "_jit_is_scripting", "_current_fx_name"})
#: The attribute in which a module keeps `hparams`.
HPARAMS = "_hparams"


class Progress(NamedTuple):
    """How far a fit has come, by the Trainer's own counters."""

    epoch: int
    batches_begun: int  # in this epoch
    global_step: int


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


class JointLoader:
    """A `CombinedLoader` that draws from all its loaders at once, seen as one loader of nested batches."""

    def __init__(self, combined: Any) -> None:
        self._combined = combined

    @property
    def members(self) -> list[Any]:
        return self._combined.flattened

    def combined(self, change: Callable[[Any], Any] = lambda loader: loader) -> Any:
        """A new `CombinedLoader` over `change` of each member. It shares no position with Lightning's own."""
        members = tree_unflatten([change(loader) for loader in self.members], self._combined._spec)
        return type(self._combined)(members, self._combined._mode)

    def __iter__(self) -> Iterator[Any]:
        return (batch for batch, _, _ in self.combined())

    def __len__(self) -> int:
        lengths = [len(loader) for loader in self.members]
        return min(lengths) if self._combined._mode == "min_size" else max(lengths)


class Fit:
    """A view of a Trainer and its module during one fit, from `setup` on.

    Every temporary change to either is registered with `patches`, so closing that stack leaves both as they were.
    """

    def __init__(self, trainer: Trainer, module: LightningModule) -> None:
        self.trainer, self.module = trainer, module
        self.ranks = ranks_of(trainer)
        self.device = self.ranks.device
        self.mixed_precision = is_a(trainer.precision_plugin, "plugins.MixedPrecision")
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        self._scaler = scaler if scaler is not None and scaler.is_enabled() else None
        self.patches = ExitStack()
        self._epoch_loop = trainer.fit_loop.epoch_loop
        self._ours = [callback for callback in self.callbacks if isinstance(callback, Callback)]

    @property
    def is_suspended(self) -> bool:
        """Whether Lightning is running a range test or a search for the batch size, for which it removes callbacks."""
        return any(callback not in self.callbacks for callback in self._ours)

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """The first optimizer, which is the only one under automatic optimization."""
        return self.trainer.optimizers[0]

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return self.trainer.optimizers

    def number_of(self, optimizer: object) -> int:
        """An optimizer's place among the fit's. A wrapper that a hook has put around one counts as the first."""
        return next((number for number, each in enumerate(self.optimizers) if each is optimizer), 0)

    @property
    def step(self) -> int:
        """The steps taken so far. With several optimizers a step is a batch, although Lightning counts each of them."""
        return self._epoch_loop.batch_progress.total.completed if self.optimizers[1:] else self.trainer.global_step

    def _most_steps(self) -> float:
        most = self.trainer.max_steps
        return math.ceil(most / max(len(self.optimizers), 1)) if most >= 0 else math.inf

    @property
    def callbacks(self) -> list[Any]:
        return self.trainer.callbacks  # type: ignore[attr-defined]

    @property
    def batch_index(self) -> int:
        return self._epoch_loop.batch_idx

    @property
    def progress(self) -> Progress:
        return Progress(self.trainer.current_epoch, self.batch_index + 1, self.trainer.global_step)

    def set_progress(self, progress: Progress) -> None:
        """Sets the Trainer's counters, so that a step reads this `current_epoch` and `global_step`."""
        self.trainer.fit_loop.epoch_progress.current.completed = progress.epoch
        self._epoch_loop.batch_progress.current.ready = progress.batches_begun
        self._epoch_loop.automatic_optimization.optim_progress.optimizer.step.total.completed = progress.global_step

    def planned_steps(self) -> float:
        """The number of optimizer steps that the Trainer expects to take; infinite if it is unknown."""
        planned = self.trainer.estimated_stepping_batches
        return min(planned if planned >= 0 else math.inf, self._most_steps())

    def epoch_steps(self) -> int | None:
        """The number of optimizer steps in this epoch, or None if it is unknown."""
        batches = self.trainer.num_training_batches
        return math.ceil(batches / self.trainer.accumulate_grad_batches) if batches < math.inf else None

    def replanned_steps(self) -> float:
        """`planned_steps` if the epochs that are left have this epoch's length. Ask at an epoch's first batch."""
        trainer = self.trainer
        epochs_left = (
            math.inf if trainer.max_epochs in (None, -1) else (trainer.max_epochs or 0) - trainer.current_epoch
        )
        each = self.epoch_steps()
        planned = math.inf if each is None else self.step + epochs_left * each
        return min(planned, self._most_steps())

    def may_stop_early(self) -> bool:
        """Whether an `EarlyStopping` or `Timer` callback could end the fit before its planned steps."""
        return any(is_a(callback, "callbacks.EarlyStopping", "callbacks.Timer") for callback in self.callbacks)

    def has_ended(self, planned: float) -> bool:
        """Whether the fit has taken its `planned` steps or been stopped early, rather than cut short, as by a timer."""
        stoppers = (callback for callback in self.callbacks if is_a(callback, "callbacks.EarlyStopping"))
        return self.step >= planned or any(stopper.stopped_epoch for stopper in stoppers)

    def ranks_drift_apart(self) -> bool:
        """Whether the strategy lets each rank take steps of its own between averages of the weights."""
        state = getattr(self.trainer.strategy, "_ddp_comm_state", None)
        averages = getattr(self.trainer.strategy, "_model_averaging_period", None) is not None
        names = {type(each).__name__ for each in (state, *self.optimizers)}
        return self.ranks.size > 1 and (averages or bool(names & {"PostLocalSGDState", "PostLocalSGDOptimizer"}))

    def watcher_of(self, monitor: str, mode: str) -> str | None:
        """The class name of a callback or scheduler that watches `monitor` with this `mode`, or None."""
        watchers = [(callback, getattr(callback, "monitor", None)) for callback in self.callbacks]
        watchers += [(config.scheduler, config.monitor) for config in self.trainer.lr_scheduler_configs]
        found = (each for each, name in watchers if name == monitor and getattr(each, "mode", None) == mode)
        return next((type(each).__name__ for each in found), None)

    @property
    def skips_backward(self) -> bool:
        """Whether Lightning is skipping backward passes, as in the epoch that stochastic weight averaging adds."""
        return self.trainer.fit_loop._skip_backward

    def rounding(self) -> float:
        """The relative rounding error of the least precise arithmetic that a step may use."""
        dtypes = {p.dtype for p in self.module.parameters() if p.is_floating_point()}
        if self.mixed_precision:
            dtypes.add(torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float16)
        if self.device.type == "cuda" and torch.float32 in dtypes and uses_tf32(self.module):
            dtypes.add(torch.float16)  # which has as many digits
        return max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    def loss_scale(self) -> float:
        """The factor by which the gradient scaler multiplies the loss; 1 if there is no scaler."""
        return self._scaler.get_scale() if self._scaler else 1.0

    def scaler_skips_step(self, optimizer: torch.optim.Optimizer, *, has_loss: bool) -> bool:
        """Whether the gradient scaler will skip this step, because the gradient is missing or not finite.

        Call it once in each step, when the gradient is complete. It also unscales a fused optimizer's gradient, which
        Lightning leaves scaled.
        """
        if self._scaler is None:
            return False
        gradients = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        if not has_loss or not gradients:
            return True
        if getattr(optimizer, "_step_supports_amp_scaling", False):
            self._scaler.unscale_(optimizer)
        return self.scaler_would_skip(gradients)

    def scaler_would_skip(self, gradients: Sequence[Tensor | None]) -> bool:
        """Whether there is a gradient scaler, and it would skip a step with these gradients."""
        return self._scaler is not None and (all(part is None for part in gradients) or not are_finite(gradients))

    def clip_gradients(self, optimizer: torch.optim.Optimizer) -> None:
        """Clips the gradients of `optimizer` as the Trainer and the module would those of their own."""
        if self.module.automatic_optimization:
            self.module.configure_gradient_clipping(
                optimizer,
                gradient_clip_val=self.trainer.gradient_clip_val,
                gradient_clip_algorithm=self.trainer.gradient_clip_algorithm,
            )

    def training_loaders(self) -> list[Any]:
        """The training loaders as a flat list, which is empty until Lightning has loaded them."""
        combined = self.trainer.fit_loop._combined_loader
        return [] if combined is None else combined.flattened

    def replace_training_loaders(self, loaders: list[Any]) -> None:
        if (combined := self.trainer.fit_loop._combined_loader) is not None:
            combined.flattened = loaders

    def batch_nesting(self) -> TreeSpec:
        """The structure in which the training loaders' batches are combined into the one that the step is given."""
        assert self.trainer.fit_loop._combined_loader is not None
        return self.trainer.fit_loop._combined_loader._spec

    def has_validation_data(self) -> bool:
        return self._epoch_loop.val_loop._data_source.is_defined()

    def validation_loaders(self) -> list[Any]:
        """The validation loaders as a flat list, without the distributed samplers that Lightning adds."""
        loop = self._epoch_loop.val_loop
        # Under DDP, Lightning's own loaders are padded with repeated examples.
        given = loop._combined_loader if self.ranks.size == 1 else None
        given = loop._data_source.dataloader() if given is None else given
        if not is_a(given, "utilities.CombinedLoader"):
            given = beside(self.trainer, "utilities.CombinedLoader")(given, "sequential")
        if given._mode != "sequential":
            return [JointLoader(given)]
        return [loader for loader in given.flattened if loader is not None]
