"""The `Online` callback, which tunes within one fit, and the tasks that do that tuning."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import validate_on_a_part
from lightning_drmad.adapter.packages import LightningModule, Trainer, overrides
from lightning_drmad.adapter.steps import validating_by_training_step
from lightning_drmad.adapter.trainers import spawns
from lightning_drmad.base.errors import DrMADError, DrMADWarning
from lightning_drmad.base.tensors import on_cpu
from lightning_drmad.callbacks.frozen import GivenValues
from lightning_drmad.callbacks.plan import Task
from lightning_drmad.callbacks.tuning_callback import TuningCallback
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.injection import Observer
from lightning_drmad.fit.keeping_back import divided
from lightning_drmad.formats.stored_values import carrying, marks_of
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.kinds.defaults import defaults_for, found_in
from lightning_drmad.kinds.kind import Hyperparameter
from lightning_drmad.objective.monitor import DEFAULT_MONITOR, Goal
from lightning_drmad.online.advice import about_a_rate_left_alone
from lightning_drmad.online.budget import SURE_STEPS, Ceiling
from lightning_drmad.online.rate.optimizer_rate import sets_own_rate
from lightning_drmad.online.tuner import Tuner, TunerOptions
from lightning_drmad.report.result import Result


@dataclass(frozen=True)
class TuneOnline(Task):
    """The task of moving the values during the fit, and reporting on it."""

    max_cost: float | None
    average: bool
    #: Whether it only averages the weights, and leaves every value as it is given.
    holds_values: bool = False
    is_alone: bool = True
    has_findings = True

    def new_observer(self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any]) -> Observer:
        costly = sum(kind.by_differences for kind in declared.in_loss.values()) + len(feed.fit.optimizers) - 1
        ceiling = Ceiling(feed.fit.planned_steps(), self.max_cost, costly_numbers=costly)
        moving = Declarations() if self.holds_values else declared
        return Tuner(feed, goal, resumed, TunerOptions(ceiling, moving, self.average, is_alone=self.is_alone))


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

    Give it to `MetaTrainer` if you can afford more than one fit, or want to know whether tuning helped.
    `Online` keeps no record of training, so it works with any optimizers, but it cannot tune `Scale` or `Sharing`.
    The whole validation set steers it, so judge the model on test data.

    Args:
        hyperparameters: What to tune, by name. A `DrMADMixin` model's own declarations are added. With none at all, it
            tunes the learning rate, any dropout, and an `L2` penalty for each neuron.
        monitor: The name under which validation logs or returns what you judge the model by. If that has no gradient,
            as an accuracy has none, gradients come from a loss.
        mode: "max" for a score to raise. By default it is that of the Trainer's callbacks, or what the name suggests.
        values: Values from an earlier fit to carry on from, or their file. They move at half the usual speed. Without
            them, every new fit starts afresh.
        max_cost: The most work that it may add, as a fraction of the training's own. By default it is a half, but no
            more than a twentieth of the fit and 250 steps, with 250 more for each `Attribute`.
        average: Keep an average of the weights. Validation, checkpoints and the finished model get it while it is
            better than the raw weights, from which training always goes on.
        held_out: For a fit with no validation loader, the share of the training examples to keep back and validate on.
            If the model has no `validation_step`, their training loss in evaluation mode is logged as `monitor`.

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
        values: GivenValues = None,
        max_cost: float | None = None,
        average: bool = True,
        held_out: float | None = None,
    ) -> None:
        super().__init__(hyperparameters, monitor, mode, values)
        refuse_to_tune_online(self.hyperparameters or {})
        if max_cost is not None and not (isinstance(max_cost, int | float) and max_cost > 0):
            raise DrMADError(f"max_cost is a positive fraction of the training's work, such as 0.5; got {max_cost!r}.")
        if held_out is not None and not (isinstance(held_out, float) and 0 < held_out < 1):
            raise DrMADError(f"held_out is a share of the training examples, such as 0.1; got {held_out!r}.")
        self.max_cost, self.average, self.held_out = max_cost, average, held_out
        self._given = _copy_of(self._values)  # what a new fit starts from

    @property
    def values(self) -> dict[str, Tensor]:
        """The values by key, complete once a fit has begun. A new fit starts from those that were given or assigned."""
        return super().values

    @values.setter
    def values(self, values: GivenValues) -> None:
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

    def _new_feed(self, fit: Fit, declared: Declarations) -> Feed:
        if self.held_out is not None:
            self._keep_examples_back(fit, self.held_out)
        return super()._new_feed(fit, declared)

    def _keep_examples_back(self, fit: Fit, share: float) -> None:
        if fit.has_validation_data():
            raise DrMADError("held_out is for a fit with no validation data, and this one has some. Remove either.")

        def parts(loader: Any) -> tuple[Any, Any]:
            rest, back = divided(loader, share, in_ranks=fit.ranks.size > 1)
            return loader if self._plan.trains_on_everything else rest, back

        validate_on_a_part(fit, parts)
        if not overrides(fit.module, "validation_step"):
            fit.patches.enter_context(validating_by_training_step(fit, self.monitor))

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
        return declared.neutral() if self._plan.is_untuned else declared.starting_off()

    def _default_declarations(self, module: LightningModule) -> Declarations:
        return Declarations(found_in(module) | defaults_for(self.values))

    def _declarations_for_fit(self, fit: Fit) -> Declarations:
        declared = super()._declarations_for_fit(fit)
        own = next(filter(sets_own_rate, fit.optimizers), None)
        for name in declared.multiplying("lr") if own is not None else ():
            if fit.trainer.is_global_zero:
                warnings.warn(about_a_rate_left_alone(own or fit.optimizer), DrMADWarning, stacklevel=1)
            if name not in self.values and len(declared) > 1:
                del declared[name]
        return declared

    def own_task(self) -> TuneOnline:
        return TuneOnline(self.max_cost, self.average)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (tuner := self._observer(trainer)) is not None:
            self._findings = tuner.finish()
        self._assess()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._findings is None and isinstance(tuner := self._observer(trainer), Tuner):
            self._findings = tuner.interrupted()
            self._report_to_originals()
        super().on_exception(trainer, pl_module, exception)


def _copy_of(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return carrying(on_cpu(values), **marks_of(values))


def refuse_to_tune_online(declared: Mapping[str, Hyperparameter]) -> None:
    """Raise `DrMADError` if a declared kind cannot be tuned within one fit."""
    for name, kind in declared.items():
        if not kind.tunes_online:
            raise DrMADError(
                f"Online cannot tune {name!r}, a {type(kind).__name__}: its effect can only be measured over a whole "
                "fit. Tune it with MetaTrainer and DrMAD."
            )
