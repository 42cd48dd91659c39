"""The `DrMAD` callback, which records a fit and differentiates its validation loss by the hyperparameters."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import LightningModule, Trainer
from lightning_drmad.base.errors import DrMADError, DrMADWarning
from lightning_drmad.callbacks.frozen import GivenValues
from lightning_drmad.callbacks.plan import Task
from lightning_drmad.callbacks.tuning_callback import TuningCallback
from lightning_drmad.drmad.replay.differentiation import Differentiation, Outcome, ReverseOptions, no_steps
from lightning_drmad.drmad.replay.recording import ReplayableFeed
from lightning_drmad.drmad.replay.reversibility import refuse_to_reverse, refuse_used
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.drmad.reverse.method import Reverse
from lightning_drmad.drmad.reverse.shortcut import Shortcut
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.injection import Observer
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.kinds.kind import Hyperparameter
from lightning_drmad.objective.monitor import DEFAULT_MONITOR, Goal


class Differentiate(ReverseOptions, Task):
    """The task of recording a fit and taking its hypergradient."""

    has_findings = True

    def refuse_unsupported(self, fit: Fit, declared: Declarations) -> None:
        refuse_to_reverse(fit, declared, self.reverse, self.held)

    def new_observer(self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any]) -> Observer:
        assert isinstance(feed, ReplayableFeed)
        return Differentiation(feed, declared, goal, resumed, self)


class DrMAD(TuningCallback):
    """A callback that trains with the hyperparameters, then differentiates the validation loss by them.

    That derivative, the hypergradient, is taken through the whole fit. The callback never changes a value itself:
    give it to `MetaTrainer`, or update `values` in a loop of your own. To tune within a single fit, choose `Online`.

    It costs a record of the steps during training and a reverse pass when training ends; `reverse` decides how much
    memory and time those take. It needs validation data, one optimizer, and a training step that can be replayed and
    differentiated twice. Afterwards, read `hypergradients`, `val_loss` and `diagnostics`.

    Args:
        hyperparameters: What to tune, by name. A `DrMADMixin` model's own declarations are added.
        reverse: How to differentiate training: `Shortcut()`, the default, `Exact()` or `Implicit()`.
        monitor: The name under which validation logs or returns the objective.
        mode: "max" for a score to raise. By default "min", unless the Trainer's own callbacks maximise the monitor.
        values: Values to start from, by key, in place of the declarations' `init`.
        self_check: Check, after two steps and during the reverse pass, that steps replay and differentiate correctly.
        store_batches: Keep every batch in memory, for data that would come out differently if read again.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l2": L2(per="neuron")})
        >>> trainer = Trainer(max_steps=20, callbacks=[drmad], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["l2/net.0.weight"].shape  # one for each input
        torch.Size([8])
    """

    def __init__(
        self,
        hyperparameters: Mapping[str, Hyperparameter] | None = None,
        *,
        reverse: Reverse | None = None,
        monitor: str = DEFAULT_MONITOR,
        mode: str | None = None,
        values: GivenValues = None,
        self_check: bool = True,
        store_batches: bool = False,
    ) -> None:
        super().__init__(hyperparameters, monitor, mode, values)
        if not isinstance(reverse, Reverse | None):
            raise DrMADError(f"reverse must be an object such as Shortcut() or Exact(); got {reverse!r}.")
        self.reverse = reverse or Shortcut()
        self._self_check, self._store_batches = self_check, store_batches
        self._has_had_a_fit = False
        self._failure: Exception | None = None
        self._from_copy: tuple[dict[str, Tensor], dict[str, Any]] | None = None

    @property
    def hypergradients(self) -> dict[str, Tensor]:
        """The derivative of the objective by each value, from the last fit."""
        return self.outcome().hypergradients

    @property
    def val_loss(self) -> float:
        """The objective at the end of the last fit."""
        return self.outcome().val_loss

    @property
    def diagnostics(self) -> Diagnostics:
        """What the last reverse pass cost, and any reason not to trust it."""
        return self.outcome().diagnostics

    def outcome(self) -> Outcome:
        """Everything that the last fit found. It is meant for this library's outer loops."""
        if self._from_copy is not None:
            (values, self._findings), self._from_copy = self._from_copy, None
            self._values.update({key: value for key, value in values.items() if key not in self._values})
        if (findings := self._receive_findings()) is None:
            raise DrMADError("There is no hypergradient yet. Give this callback to a Trainer and let its fit finish.")
        return replace(Outcome(**findings), diagnostics=Diagnostics(**findings["diagnostics"]))

    def measured_starts(self) -> dict[str, Tensor]:
        """Where a warm start began the penalties that have no `init`. It is meant for this library's outer loops."""
        return (self._receive_findings() or {}).get("starts", {})

    def receive_from_copy(self, values: Mapping[str, Tensor], findings: dict[str, Any]) -> None:
        """Keep a deep copy's results, unless this callback has run a fit itself and so has its own."""
        if not self._has_had_a_fit:
            self._from_copy = {key: value.clone() for key, value in values.items()}, findings

    def own_task(self) -> Differentiate:
        return Differentiate(self.reverse, self._self_check, self._store_batches)

    def _new_feed(self, fit: Fit, declared: Declarations) -> Feed:
        self._failure = self._from_copy = None
        refuse_used(fit.trainer)
        records = isinstance(self._plan.task, Differentiate)
        self._has_had_a_fit |= records
        return ReplayableFeed(fit, declared, indexed=records and not self._store_batches, watches_randomness=records)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if batch_idx == 0 and isinstance(recorder := self._observer(trainer), Differentiation) and recorder.recording:
            recorder.recording.guard.look()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(differentiation := self._observer(trainer), Differentiation):
            self._findings = (differentiation and differentiation.finish()) or self._findings
            self._assess()
            return
        try:
            self._findings = findings = differentiation.finish()
            self._assess()
        except Exception as failure:
            if trainer.world_size > 1 and not isinstance(failure, DrMADError):
                raise  # it may be this rank's alone, and the others are waiting
            self._failure = failure  # raised later, so that checkpoint callbacks still save the trained weights
            return
        if trainer.is_global_zero:
            for warning in findings["diagnostics"]["warnings"]:
                warnings.warn(warning, DrMADWarning, stacklevel=1)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_fit_end(trainer, pl_module)
        failure, self._failure = self._failure, None
        if failure is not None or (self._findings is None and self._plan.task.has_findings):
            raise failure or no_steps()
