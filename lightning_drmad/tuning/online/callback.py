"""The `Online` callback, which tunes within one fit, and the tasks that do that tuning."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import LightningModule, Trainer
from lightning_drmad.adapter.trainers import spawns
from lightning_drmad.errors import DrMADError, DrMADWarning
from lightning_drmad.hyperparameters.declarations import Declarations
from lightning_drmad.hyperparameters.defaults import defaults_for, found_in
from lightning_drmad.hyperparameters.kind import Hyperparameter
from lightning_drmad.objective.monitor import DEFAULT_MONITOR
from lightning_drmad.objective.validation_objective import Goal
from lightning_drmad.reporting.result import Result
from lightning_drmad.storage import carrying, marks_of
from lightning_drmad.training.feed import Feed
from lightning_drmad.training.injection import Observer
from lightning_drmad.tuning.online.advice import about_a_rate_left_alone
from lightning_drmad.tuning.online.budget import SURE_STEPS, Ceiling
from lightning_drmad.tuning.online.rate_search import sets_own_rate
from lightning_drmad.tuning.online.tuner import Tuner, TunerOptions
from lightning_drmad.tuning.plan import Task
from lightning_drmad.tuning.tuning_callback import TuningCallback


@dataclass(frozen=True)
class TuneOnline(Task):
    """The task of moving the values during the fit, and reporting on it."""

    max_cost: float | None
    average: bool
    has_findings = True

    def new_observer(self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any]) -> Observer:
        costly = sum(kind.by_differences for kind in declared.in_loss.values())
        ceiling = Ceiling(feed.fit.planned_steps(), self.max_cost, costly_numbers=costly)
        return Tuner(feed, goal, resumed, TunerOptions(ceiling, declared, self.average))


@dataclass(frozen=True)
class WarmStart(Task):
    """The task of tuning the `moving` declarations online, with no logs or warnings, to start an outer loop from.

    It is one fit among many, so its cost has no ceiling.
    """

    moving: tuple[str, ...]
    has_findings = True

    def new_observer(self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any]) -> Observer:
        planned = feed.fit.planned_steps()
        is_open = feed.fit.may_stop_early() or planned == math.inf
        ceiling = Ceiling(planned, math.inf, SURE_STEPS if is_open else planned)
        moving = Declarations({name: declared[name] for name in self.moving})
        return Tuner(feed, goal, resumed, TunerOptions(ceiling, moving, is_warm_start=True))


class Online(TuningCallback):
    """A callback that tunes the hyperparameters during an ordinary fit.

    Before the first step, it tries a few learning rates in short trials. It then pauses training now and then to
    estimate a hypergradient, the derivative of the validation loss by the other values, and moves those each time.
    Afterwards the model is trained, and the callback has `values` and a `result`.

    Choose it when you can afford one fit, or two. `MetaTrainer` with `DrMAD` takes about twenty, and often gains more.
    `Online` keeps no record of training, so it works with any optimizer, but it cannot tune `Scale` or `Sharing`.
    The whole validation set steers it, so judge the model on test data.

    Args:
        hyperparameters: What to tune, by name. A `DrMADMixin` model's own declarations are added. With none at all, it
            tunes the learning rate, any dropout, and an `L2` penalty for each neuron.
        monitor: The name under which validation logs or returns the objective.
        mode: "max" for a score to raise. By default "min", unless the Trainer's own callbacks maximise the monitor.
        values: Values from an earlier fit to carry on from, by key. They move at half the usual speed. Without
            them, every new fit starts afresh.
        max_cost: The most work that it may add, as a fraction of the training's own. By default it is a half, but no
            more than a twentieth of the fit and 250 steps, with 250 more for each `Attribute`.
        average: Keep an average of the weights. Validation, checkpoints and the finished model get it while it is
            better than the raw weights, from which training always goes on.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, Online
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> online = Online({"l2": L2()})
        >>> trainer = Trainer(max_steps=40, callbacks=[online], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> online.values["l2/net.0.weight"].exp().shape  # the tuned strength for each input
        torch.Size([8])
    """

    def __init__(
        self,
        hyperparameters: Mapping[str, Hyperparameter] | None = None,
        *,
        monitor: str = DEFAULT_MONITOR,
        mode: str | None = None,
        values: Mapping[str, Tensor] | None = None,
        max_cost: float | None = None,
        average: bool = True,
    ) -> None:
        super().__init__(hyperparameters, monitor, mode, values)
        refuse_to_tune_online(self.hyperparameters or {})
        if max_cost is not None and not (isinstance(max_cost, int | float) and max_cost > 0):
            raise DrMADError(f"max_cost is a positive fraction of the training's work, such as 0.5; got {max_cost!r}.")
        self.max_cost, self.average = max_cost, average
        self._given = _copy_of(self._values)  # what a new fit starts from

    @property
    def values(self) -> dict[str, Tensor]:
        """The values by key, complete once a fit has begun. A new fit starts from those that were given or assigned."""
        return super().values

    @values.setter
    def values(self, values: Mapping[str, Tensor]) -> None:
        self._receive_findings()
        self._replace_values(values)
        self._given = _copy_of(self._values)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._spawned.in_a_worker = spawns(trainer)
        findings = self._receive_findings()
        carries_on = stage == "fit" and trainer.global_step > 0
        if stage == "fit" and findings is not None and not carries_on:
            self._values = _copy_of(self._given)  # the last values were learned from rows that may now validate
        super().setup(trainer, pl_module, stage)
        if carries_on:  # a used Trainer may take no step
            self._findings = findings

    def _new_observer(self, feed: Feed, declared: Declarations, resumed: dict[str, Any]) -> Observer:
        self._findings = None
        return super()._new_observer(feed, declared, resumed)

    @property
    def result(self) -> Result:
        """The last fit's values and the history of its updates, for `write_report`."""
        if (findings := self._receive_findings()) is None:
            raise DrMADError("There is no result yet. Give this callback to a Trainer and let its fit finish.")
        values = carrying(findings["hyperparameters"], **marks_of(self._values))
        return replace(Result(**findings), hyperparameters=values)

    def declarations(self, module: LightningModule) -> Declarations:
        declared = super().declarations(module)
        refuse_to_tune_online(declared)
        return declared.starting_off()

    def _default_declarations(self, module: LightningModule) -> Declarations:
        return Declarations(found_in(module) | defaults_for(self.values))

    def _declarations_for_fit(self, fit: Fit) -> Declarations:
        declared = super()._declarations_for_fit(fit)
        for name in declared.multiplying("lr") if sets_own_rate(fit.optimizer) else ():
            if fit.trainer.is_global_zero:
                warnings.warn(about_a_rate_left_alone(fit.optimizer), DrMADWarning, stacklevel=1)
            if name not in self.values and len(declared) > 1:
                del declared[name]
        return declared

    def own_task(self) -> Task:
        return TuneOnline(self.max_cost, self.average)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (tuner := self._observer(trainer)) is not None:
            self._findings = tuner.finish()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._findings is None and isinstance(tuner := self._observer(trainer), Tuner):
            self._findings = tuner.interrupted()
            self._report_to_originals()
        super().on_exception(trainer, pl_module, exception)


def _copy_of(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    copies = {key: value.detach().to("cpu", copy=True) for key, value in values.items()}
    return carrying(copies, **marks_of(values))


def refuse_to_tune_online(declared: Mapping[str, Hyperparameter]) -> None:
    """Raise `DrMADError` if a declared kind cannot be tuned within one fit."""
    for name, kind in declared.items():
        if not kind.tunes_online:
            raise DrMADError(
                f"Online cannot tune {name!r}, a {type(kind).__name__}: its effect can only be measured over a whole "
                "fit. Tune it with MetaTrainer and DrMAD."
            )
