"""The observer that does `Online`'s work: it pauses a fit now and then to update the hyperparameter values."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from lightning_drmad.errors import DivergenceError, DrMADError, NoLoss
from lightning_drmad.files import Versioned
from lightning_drmad.hyperparameters.declarations import Declarations
from lightning_drmad.objective.hook_tensor_check import HookTensors
from lightning_drmad.objective.logged_value_check import warnings_about_a_returned_loss, warnings_from_a_few_batches
from lightning_drmad.objective.monitor import sign_of
from lightning_drmad.objective.validation_objective import Goal, Objective
from lightning_drmad.reporting.result import on_cpu
from lightning_drmad.training.example_weight_check import FEWEST_EXAMPLES, check_example_weights
from lightning_drmad.training.feed import Feed
from lightning_drmad.training.injection import Observer
from lightning_drmad.training.lean_sandbox import LeanSandbox
from lightning_drmad.training.loaders import Draws, example_indices
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online import advice
from lightning_drmad.tuning.online.effort import StepNumbers
from lightning_drmad.tuning.online.estimate import Estimate, TrainingPoint, estimate
from lightning_drmad.tuning.online.look_ahead import Look
from lightning_drmad.tuning.online.looks import Looks
from lightning_drmad.tuning.online.pause import Pauses
from lightning_drmad.tuning.online.planner import Planner
from lightning_drmad.tuning.online.rate import RateSteering
from lightning_drmad.tuning.online.rate_watch import RateWatch
from lightning_drmad.tuning.online.recent import Batch
from lightning_drmad.tuning.online.schedule import UpdateSchedule
from lightning_drmad.tuning.online.update_log import UpdateLog
from lightning_drmad.tuning.online.updates import Updates

ONLINE_STATE = Versioned("lightning-drmad online state", 2, {1: lambda old: old | {"work": 0.0, "traits": None}})
_INTERRUPTED = "The fit was interrupted, so the values are those that it had reached."


class TunerOptions(NamedTuple):
    """What differs between the `Online` callback and an outer loop's warm start."""

    schedule: UpdateSchedule
    #: The declarations whose values it moves.
    moving: Declarations
    #: A warm start logs nothing, warns of nothing and checks nothing. Like the outer loop that it starts, it takes
    #: second derivatives from autograd. It leaves the scaling of penalties by their weights' norms to that loop.
    is_warm_start: bool = False


class Tuner(Observer):
    """Watches one fit, and updates the values before the training steps that its schedule chooses.

    `resumed` holds what `saved` put into a checkpoint, or nothing.
    """

    def __init__(
        self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any], options: TunerOptions
    ) -> None:
        self._fit = fit = feed.fit
        self._goal, self._options = goal, options
        saved = ONLINE_STATE.unwrap(resumed["online"], "The checkpoint") if "online" in resumed else {}
        scored, sign = list(options.moving.on_examples), sign_of(goal.mode)
        self._moving = options.moving.keys() - {*options.moving.multiplying("lr"), *scored}  # what hypergradients move
        differenced = [kind.by_differences for name, kind in options.moving.in_loss.items() if name in self._moving]
        self._step_numbers = StepNumbers(differenced.count(True), differenced.count(False))
        self._rate = RateSteering.if_declared(fit, options.moving, resumed.get("rate", {}))
        self._looks = Looks(fit, scored, sign, resumed.get("looks", {})) if scored else None
        schedule = replace(options.schedule, share=0.5 if scored and (self._moving or self._rate) else 1.0)
        self._planner = Planner(fit, schedule, goal.held_out, self._step_numbers, saved)
        self._updates = Updates(fit, declared, self._moving, self._planner, sign, saved, resumed.get("window", {}))
        self._log = UpdateLog(fit, saved.get("history"), reports=not options.is_warm_start)
        self._weights: TrainedWeights | None = None
        self._pauses = Pauses(fit, goal)
        self._watch = self._rate and RateWatch(fit, self._rate, self._pauses, self._planner, self._log, sign)
        self._hook_tensors: HookTensors | None = None

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights = weights
        self._updates.on_weights(weights, self._options.moving)
        if self._rate:
            self._rate.on_weights(weights)
        if self._looks:
            self._looks.on_weights(weights)
        self._log.follow(weights.effects)

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        if (weights := self._weights) is None:
            return
        present = Batch(batch, draws, self._fit.batch_index)
        if opens_window and present.place == 0:
            self._planner.follow_new_epoch()
            self._updates.forget_batches()
        if opens_window and not self._fit.skips_backward and weights.are_current():
            self._before_step(weights, present)
        if any(self._step_numbers) and self._log.history:
            self._updates.keep_if_needed(present)

    def _before_step(self, weights: TrainedWeights, batch: Batch) -> None:
        watch = self._watch if self._log.history else None
        if watch and (watch.goes_back_from_trouble(weights, batch) or watch.moves_along_line(weights, batch)):
            self._forget_motion()
        if not self._log.history:
            self._dry_run(weights, batch)
        elif self._updates.is_due():
            self._update(weights, batch)
        elif watch and watch.compare_between_updates(weights, batch):
            self._forget_motion()
        if self._looks and self._log.history and self._looks.is_due(self._planner.schedule):
            self._look(weights, self._looks, batch)
        if self._rate:
            is_likely = partial(self._rate.learns_by_heart, self._planner.schedule.planned)
            self._updates.prevent_early_overfitting(self._rate.actual_log_rise, is_likely)
        if self._moving or self._rate:
            self._updates.watch_if_near()

    def _forget_motion(self) -> None:
        """Call it when the weights have jumped, which would otherwise pass for the length of training's steps."""
        self._updates.stop_watching()
        if self._looks:
            self._looks.stop_watching()

    def after_loss(self, loss: Tensor) -> None:
        if self._rate:
            self._rate.after_loss(loss)

    def on_overflow(self) -> None:
        if self._rate:
            self._rate.watch_loss()

    def on_gradient(self) -> None:
        self._updates.add_gradient()
        if self._rate:
            self._rate.watch_loss()
            self._rate.add_gradient(self._planner.schedule.planned, self._planner.examples_in_a_step())

    def after_update(self, steps_taken: int) -> None:
        if self._rate:
            self._rate.after_update()

    def _dry_run(self, weights: TrainedWeights, batch: Batch) -> None:
        """Differentiate a training step and the objective, so that an unsuitable set-up is refused before training."""
        started, val_loss, messages = time.perf_counter(), None, list[str]()

        def first_value(sandbox: LeanSandbox, objective: Objective) -> float:
            if not self._options.is_warm_start:
                messages[:], self._hook_tensors = warnings_from_a_few_batches(objective), HookTensors(objective)
                rows = self._fit.ranks.gather(len(example_indices(batch.draws)))  # so that all ranks check, or none
                check_example_weights(sandbox, batch.draws if min(rows) >= FEWEST_EXAMPLES else None, batch.place)
            self._planner.measure_data(objective, batch.content)
            return objective.evaluate(self._planner.first_batches(objective)).value

        try:
            val_loss = self._pauses.run(weights, batch, first_value)
        except NoLoss:
            return
        except DivergenceError:  # an untrained model may have no finite loss yet
            pass
        measures = {"val_loss": val_loss, "warnings": messages, "validation_examples": self._planner.examples()}
        self._log.add_entry({}, measures, started)

    def _update(self, weights: TrainedWeights, batch: Batch) -> None:
        """Estimate a hypergradient, move the values and schedule the next update. A failed update is skipped."""
        started, point = time.perf_counter(), self._updates.begin(batch, self._rate.log_rise if self._rate else 0.0)
        compares = bool(self._rate and self._rate.may_overfit)
        found = value = None
        try:
            measure = partial(self._measure, point, compares)
            found, value = self._pauses.run(weights, batch, measure, differentiates=bool(self._moving))
        except NoLoss:  # the next batch is tried
            return
        except Exception as error:
            self._skip(error, started)
        else:
            measures: dict[str, Any] = {"val_loss": value}
            if found:
                scales = not self._options.is_warm_start
                self._updates.move(found, point.times, len(self._log.history) - 1, scales_by_norms=scales)
                messages = self._updates.keep_stable(self._pauses, point)
                measures = {"val_loss": found.val_loss, "reverse_steps": found.products, "warnings": messages}
            self._log.add_entry(found.hypergradients if found else {}, measures, started)
        self._updates.forget_batches()
        self._planner.update_done(found.products if found else None if self._moving else 0, compared=compares)
        if self._watch and compares and value is not None and self._watch.goes_back_from_overfitting(weights, value):
            self._forget_motion()
        if self._rate and found:
            self._rate.note_update()

    def _measure(
        self, point: TrainingPoint, compares: bool, sandbox: LeanSandbox, objective: Objective
    ) -> tuple[Estimate | None, float | None]:
        """A hypergradient if any value needs one, and the objective on the fixed sample if the update `compares`."""
        self._planner.prepare_samples(objective, point.batch.content)
        value = objective.value(self._planner.fixed_sample()) if compares or not self._moving else None
        if not self._moving:
            return None, value
        sample, iterations = self._planner.sample(len(self._log.history)), self._planner.effort.iterations
        return estimate(sandbox, objective, sample, point, iterations, exact=self._options.is_warm_start), value

    def _look(self, weights: TrainedWeights, looks: Looks, batch: Batch) -> None:
        """Score the examples and move their weights. A failed look is skipped."""

        def look(sandbox: LeanSandbox, objective: Objective) -> tuple[Look, float]:
            self._planner.measure_data(objective, batch.content)
            return looks.look(self._planner.schedule, *self._planner.sizes(), sandbox, objective)

        started = time.perf_counter()
        try:
            found, work = self._pauses.run(weights, batch, look)
        except Exception as error:
            looks.done(None, 0.0)
            self._skip(error, started)
        else:
            looks.done(found, work)
            self._updates.used |= found.losses.keys()
            self._log.add_entry({}, {"val_loss": found.val_loss} | looks.measures(), started)

    def _skip(self, error: Exception, started: float) -> None:
        self._log.add_entry({}, {"diverged": True, "warnings": [advice.about_a_skipped_update(error)]}, started)

    def finish(self) -> dict[str, Any] | None:
        """Evaluate the final objective and return the fields of the `Result`, or None if the fit had no batch."""
        if (weights := self._weights) is None:
            return None
        if self._options.is_warm_start:
            return {"starts": on_cpu(self._updates.starts)}
        started, val_loss, messages = time.perf_counter(), None, self._final_warnings(weights)
        self._updates.stop_watching()

        def final_value(_: LeanSandbox, objective: Objective) -> float:
            value = objective.value()
            messages.extend(warnings_about_a_returned_loss(objective))
            messages.extend(self._hook_tensors.warnings(objective) if self._hook_tensors else [])
            return value

        try:
            val_loss = self._pauses.run(weights, None, final_value, differentiates=False)
        except DrMADError as error:
            messages.append(f"The final validation loss is missing. {error}")
        self._log.add_entry({}, {"val_loss": val_loss, "warnings": messages} | self._about_examples(), started)
        return vars(self._log.result(self._goal.mode))

    def interrupted(self) -> dict[str, Any] | None:
        """The fields of the `Result` so far, for a fit that ended in an exception. It runs none of the user's code."""
        if self._weights is None:
            return None
        self._log.add_entry(
            {}, {"warnings": [_INTERRUPTED]} | self._about_examples(), time.perf_counter(), quietly=True
        )
        return vars(self._log.result(self._goal.mode))

    def _about_examples(self) -> dict[str, Any]:
        return self._looks.measures() if self._looks else {}

    def _final_warnings(self, weights: TrainedWeights) -> list[str]:
        if not self._moving:
            return advice.about_untuned_values(weights, self._updates.used)
        history, steps = self._log.history, self._fit.trainer.global_step
        return advice.about_too_few_updates(history, self._planner, steps, steers_rate=bool(self._rate)) or [
            *advice.about_untuned_values(weights, self._updates.used),
            *advice.about_unsettled_penalties(history, self._updates.still_moving()),
        ]

    def saved(self) -> dict[str, Any]:
        state = self._planner.saved() | self._updates.saved() | {"history": list(self._log.history)}
        window = {"window": found} if (found := self._updates.saved_window()) else {}
        parts = {"rate": self._rate, "looks": self._looks}
        return {"online": ONLINE_STATE.wrap(state)} | window | {name: x.saved() for name, x in parts.items() if x}
