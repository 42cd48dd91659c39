"""The observer that does `Online`'s work: it pauses a fit now and then to update the hyperparameter values."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.errors import DivergenceError, DrMADError
from lightning_drmad.files import Versioned
from lightning_drmad.hyperparameters.declarations import Declarations, owner_of
from lightning_drmad.objective.epoch import ObjectiveSource
from lightning_drmad.objective.hook_tensor_check import HookTensors
from lightning_drmad.objective.logged_value_check import warnings_about_a_returned_loss, warnings_from_a_few_batches
from lightning_drmad.objective.monitor import sign_of
from lightning_drmad.objective.validation_objective import Goal, Objective
from lightning_drmad.training.example_weight_check import check_example_weights
from lightning_drmad.training.feed import Feed
from lightning_drmad.training.injection import Observer
from lightning_drmad.training.loaders import Draws
from lightning_drmad.training.sandbox import Sandbox, sandboxed
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online import advice
from lightning_drmad.tuning.online.effort import MOST_BATCHES, StepNumbers
from lightning_drmad.tuning.online.estimate import Estimate, NoLoss, TrainingPoint, estimate, repeatable_loss
from lightning_drmad.tuning.online.first_values import start_penalties
from lightning_drmad.tuning.online.motion import WINDOW, MotionWindow
from lightning_drmad.tuning.online.planner import Planner
from lightning_drmad.tuning.online.rate import RateSteering
from lightning_drmad.tuning.online.recent import Batch, RecentBatches
from lightning_drmad.tuning.online.schedule import UpdateSchedule
from lightning_drmad.tuning.online.update_log import UpdateLog
from lightning_drmad.tuning.online.updater import ValueUpdater, facts_of_penalties

ONLINE_STATE = Versioned("lightning-drmad online state", 2, {1: lambda old: old | {"work": 0.0, "traits": None}})
_INTERRUPTED = "The fit was interrupted, so the values are those that it had reached."


class TunerOptions(NamedTuple):
    """What differs between the `Online` callback and an outer loop's warm start."""

    schedule: UpdateSchedule
    #: The declarations whose values it moves.
    moving: Declarations
    #: Whether to log, to warn, and to check the objective and the example weights at the first batch.
    reports: bool
    #: Whether penalties follow their weights' norms. An outer loop does that itself, later and more gently.
    scales_by_norms: bool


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
        differenced = [kind.by_differences for kind in options.moving.on_step.values()]
        self._step_numbers = StepNumbers(differenced.count(True), differenced.count(False))
        self._planner = Planner(fit, options.schedule, goal.held_out, self._step_numbers, saved)
        self._rate = RateSteering.if_declared(fit, options.moving, resumed.get("rate", {}))
        self._moving = options.moving.keys() - options.moving.multiplying("lr").keys()  # what hypergradients move
        self._needs_updates = bool(self._moving or (self._rate and self._rate.is_limited))
        self._updater = ValueUpdater(declared, saved.get("steering", {}))
        self._log = UpdateLog(fit, saved.get("history"), reports=options.reports)
        #: The measured starts of the penalties that have no `init`, by key.
        self.starts: dict[str, Tensor] = {}
        self._weights: TrainedWeights | None = None
        self._names: list[str] = []
        self._objective_source: ObjectiveSource | None = None
        self._hook_tensors: HookTensors | None = None
        self._times: dict[str, float] = saved.get("times", {})  # each parameter's sum of learning rates so far
        self._timed_until: int = saved.get("timed_until", 0)
        self._used: set[str] = set(saved.get("used", ()))  # the keys that have had a hypergradient
        self._window: MotionWindow | None = None
        self._saved_window: dict[str, Any] | None = resumed.get("window")
        self._recent = RecentBatches(saved.get("recent", []))

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights, self._names = weights, weights.names
        saved, self._saved_window = self._saved_window, None
        self._window = MotionWindow(weights.parameters, saved) if saved and saved["names"] == self._names else None
        for name, kind in self._options.moving.items():
            for key, initial in kind.initial_values(name, weights.effects.layout).items():
                value = weights.effects.values[key]
                self._updater.register(key, tuned_before=not torch.equal(value, initial.to(value)))
        if self._rate:
            self._rate.on_weights(weights)
        self._log.follow(weights.effects)

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        if (weights := self._weights) is None:
            return
        present = Batch(batch, draws, self._fit.batch_index)
        if opens_window and present.place == 0:
            self._planner.follow_new_epoch()
            self._recent.start_epoch()
        if opens_window and not self._fit.skips_backward and weights.are_current():
            self._before_step(weights, present)
        if self._planner.next_update is not None and self._options.moving.on_examples and draws and draws[0]:
            self._recent.keep_draw(draws[0], len(self._fit.training_loaders()[0]))
        if any(self._step_numbers) and self._log.history and self._is_due_within(self._batches_to_keep()):
            self._recent.keep_copy(present)

    def _batches_to_keep(self) -> int:
        return self._planner.training_batches() if self._is_due_within(MOST_BATCHES) else 0

    def _is_due_within(self, steps: int) -> bool:
        due = self._planner.next_update
        return self._needs_updates and due is not None and self._fit.trainer.global_step + steps >= due

    def _before_step(self, weights: TrainedWeights, batch: Batch) -> None:
        if self._rate and self._rate.suspects_blow_up():
            self._undo_blow_up(weights, self._rate, batch)
        if not self._log.history:
            self._dry_run(weights, batch)
        elif self._is_due_within(0) and self._window:
            self._update(weights, self._window, batch)
        if self._is_due_within(WINDOW) and self._window is None:
            self._window = MotionWindow(weights.parameters)

    def _undo_blow_up(self, weights: TrainedWeights, rate: RateSteering, batch: Batch) -> None:
        """Go back to the last good weights at a lower rate, if `batch` confirms that the loss has blown up."""
        started, before = time.perf_counter(), rate.peak_rate()
        with sandboxed(self._fit, weights, self._fit.module.parameters()) as sandbox:
            loss = repeatable_loss(sandbox, batch)
            try:
                if not rate.confirms_blow_up(lambda: self._fit.ranks.mean([float(loss().detach())])[0]):
                    return
            except NoLoss:
                return
        rate.go_back(self._planner.schedule.planned)
        self._window = None
        message = advice.about_a_blow_up(self._fit.trainer.global_step, before, rate.peak_rate())
        self._log.add_entry({}, {"diverged": True, "warnings": [message]}, started)

    def after_loss(self, loss: Tensor) -> None:
        if self._rate:
            self._rate.after_loss(loss)

    def on_overflow(self) -> None:
        if self._rate:
            self._rate.watch_loss()

    def on_gradient(self) -> None:
        if self._window is not None:
            self._window.add_gradient()
        if self._rate:
            self._rate.watch_loss()
            self._rate.add_gradient(self._planner.schedule.planned)

    def after_update(self, steps_taken: int) -> None:
        if self._rate:
            self._rate.after_update()

    @contextmanager
    def _evaluating(self, weights: TrainedWeights) -> Iterator[tuple[Sandbox, Objective]]:
        """A context that gives the objective, and a sandbox in which the model's steps leave no trace on the fit."""
        with sandboxed(self._fit, weights, self._fit.module.parameters()) as sandbox:
            goal = self._goal
            objective = Objective(
                sandbox, goal.monitor, self._objective_source, held_out=goal.held_out, accepts_swapped_weights=True
            )
            self._objective_source = objective.source
            yield sandbox, objective

    def _dry_run(self, weights: TrainedWeights, batch: Batch) -> None:
        """Take a hypergradient and discard it, so that a set-up that cannot be tuned is refused before training."""
        started = time.perf_counter()
        point = TrainingPoint(batch, [1.0] * len(weights.parameters), weights.parameters)
        val_loss, messages = None, []
        try:
            with self._evaluating(weights) as (sandbox, objective):
                if self._options.reports:
                    messages, self._hook_tensors = warnings_from_a_few_batches(objective), HookTensors(objective)
                    with self._fit.ranks.together():
                        check_example_weights(sandbox, batch.draws, batch.place)
                self._planner.measure_data(objective, batch.content)
                first_batches = self._planner.first_batches(objective)
                val_loss = estimate(sandbox, objective, first_batches, point, iterations=1).val_loss
        except NoLoss:
            return
        except DivergenceError:  # an untrained model may have no finite loss yet
            pass
        self._log.add_entry({}, {"val_loss": val_loss, "warnings": messages}, started)

    def _update(self, weights: TrainedWeights, window: MotionWindow, batch: Batch) -> None:
        """Estimate a hypergradient, move the values and schedule the next update. A failed update is skipped."""
        started, step = time.perf_counter(), self._fit.trainer.global_step
        self._window = None
        for name, rate in zip(self._names, window.rates()):
            self._times[name] = self._times.get(name, 0.0) + rate * (step - self._timed_until)
        self._timed_until, times = step, [self._times[name] for name in self._names]
        rise = self._rate.log_rise if self._rate else 0.0
        self.starts |= start_penalties(weights, window, self._updater.has_moved, rise)
        window.release_gradients()
        products = None
        try:
            with self._evaluating(weights) as (sandbox, objective):
                sample = self._planner.sample(objective, batch.content, turn=len(self._log.history))
                recent = self._recent.last(self._planner.training_batches(), batch)
                point = TrainingPoint(batch, times, window.start, self._recent.draws, recent)
                found = estimate(sandbox, objective, sample, point, self._planner.effort().iterations)
        except NoLoss:  # the next batch is tried
            return
        except Exception as error:
            if self._fit.ranks.size > 1 and not isinstance(error, DivergenceError):
                raise  # it may be this rank's alone, and the others are waiting
            self._skip(error, started)
        else:
            products = found.products
            self._move(weights, found, times)
            if self._rate and self._rate.is_limited:
                self._rate.follow_hypergradient(found.direction, window.start, sign_of(self._goal.mode))
            measures = {"val_loss": found.val_loss, "reverse_steps": products}
            self._log.add_entry(found.hypergradients, measures, started)
        self._recent.clear()
        self._planner.update_done(products)

    def _move(self, weights: TrainedWeights, found: Estimate, times: list[float]) -> None:
        pace = self._planner.schedule.pace(self._fit.trainer.global_step, len(self._log.history) - 1)
        penalties = facts_of_penalties(weights, times, with_norms=self._options.scales_by_norms)
        self._used |= {key for key in penalties if found.masses[key].any()}
        self._used |= {name for names in self._fit.ranks.gather(sorted(found.used)) for name in names}
        for key, value in weights.effects.values.items() if pace > 0 else ():
            if key in self._used and owner_of(key) in self._moving:
                descent = sign_of(self._goal.mode) * found.hypergradients[key]
                stretch = 1.0 if key in penalties else self._planner.stretch()
                self._updater.move(key, value, descent, pace * stretch, found.masses[key], penalties.get(key))
        weights.effects.refresh()

    def _skip(self, error: Exception, started: float) -> None:
        cause = str(error) if isinstance(error, DrMADError) else repr(error)
        measures = {"diverged": True, "warnings": [f"An update was skipped, and training went on. {cause}"]}
        self._log.add_entry({}, measures, started)

    def finish(self) -> dict[str, Any] | None:
        """Evaluate the final objective and return the fields of the `Result`, or None if the fit had no batch."""
        if (weights := self._weights) is None:
            return None
        started, val_loss, messages = time.perf_counter(), None, self._final_warnings(weights)
        self._window = None
        messages += [advice.OVERFITTED] if self._rate and self._rate.settle() else []
        try:
            with self._evaluating(weights) as (_, objective):
                val_loss = objective.value()
                messages += warnings_about_a_returned_loss(objective)
                messages += self._hook_tensors.warnings(objective) if self._hook_tensors else []
        except DrMADError as error:
            messages.append(f"The final validation loss is missing. {error}")
        self._log.add_entry({}, {"val_loss": val_loss, "warnings": messages}, started)
        return vars(self._log.result(self._goal.mode))

    def interrupted(self) -> dict[str, Any] | None:
        """The fields of the `Result` so far, for a fit that ended in an exception. It runs none of the user's code."""
        if self._weights is None:
            return None
        self._log.add_entry({}, {"warnings": [_INTERRUPTED]}, time.perf_counter(), quietly=True)
        return vars(self._log.result(self._goal.mode))

    def _final_warnings(self, weights: TrainedWeights) -> list[str]:
        if not self._needs_updates:
            return []
        history = self._log.history
        return advice.about_too_few_updates(history, self._planner, self._fit.trainer.global_step) or [
            *advice.about_untuned_values(weights, self._used),
            *advice.about_unsettled_penalties(history, self._updater.still_moving()),
        ]

    def saved(self) -> dict[str, Any]:
        state = self._planner.saved() | {
            "steering": self._updater.saved(),
            "history": list(self._log.history),
            "times": dict(self._times),
            "timed_until": self._timed_until,
            "used": sorted(self._used),
            "recent": self._recent.saved(),
        }
        window = {} if self._window is None else {"window": self._window.saved() | {"names": self._names}}
        return {"online": ONLINE_STATE.wrap(state)} | window | ({"rate": self._rate.saved()} if self._rate else {})
