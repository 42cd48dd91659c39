"""The observer that does `Online`'s work: it pauses a fit now and then to update the hyperparameter values."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from lightning_drmad.adapter.steps import Steps
from lightning_drmad.errors import DivergenceError, DrMADError
from lightning_drmad.files import Versioned
from lightning_drmad.hyperparameters.declarations import Declarations
from lightning_drmad.hyperparameters.kind import Layout
from lightning_drmad.objective.epoch import ObjectiveSource
from lightning_drmad.objective.hook_tensor_check import HookTensors
from lightning_drmad.objective.logged_value_check import warnings_about_a_returned_loss, warnings_from_a_few_batches
from lightning_drmad.objective.monitor import sign_of
from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Goal, Objective
from lightning_drmad.training.example_weight_check import check_example_weights
from lightning_drmad.training.feed import Feed
from lightning_drmad.training.injection import Observer
from lightning_drmad.training.loaders import Draw, Draws
from lightning_drmad.training.sandbox import Sandbox, sandboxed
from lightning_drmad.training.weights import TrainedWeights, warnings_about_zeros
from lightning_drmad.tuning.online.estimate import Estimate, NoLoss, TrainingPoint, estimate
from lightning_drmad.tuning.online.schedule import MotionWindow, UpdateSchedule
from lightning_drmad.tuning.online.update_log import UpdateLog
from lightning_drmad.tuning.online.updater import ValueUpdater, limits_of

ONLINE_STATE = Versioned("lightning-drmad online state", 1)
# On each rank, an update's validation sample is the largest of: this many examples, this many training steps' worth,
# and this share of the examples trained on between updates.
_FEWEST_EXAMPLES, _FEWEST_BATCHES, _SHARE_OF_GAP = 256, 8, 0.05
_FEWEST_UPDATES = 4  # with fewer, the fit ends with a warning


class Tuner(Observer):
    """Watches one fit, and updates the values before the training steps that its schedule chooses.

    `resumed` holds what `saved` put into a checkpoint, or nothing. With `reports` off, as for a warm start, it logs
    nothing, issues no warnings, and leaves out the first batch's checks of the objective and the example weights.
    """

    def __init__(
        self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any], *, reports: bool
    ) -> None:
        self._fit = fit = feed.fit
        self._declared, self._goal, self._reports = declared, goal, reports
        self._layout = Layout(fit.module, feed.example_count)
        saved = ONLINE_STATE.unwrap(resumed["online"], "The checkpoint") if "online" in resumed else {}
        self._schedule = UpdateSchedule(fit.planned_steps(), fit.may_stop_early())
        self._updater, self._log = (
            ValueUpdater(declared, saved.get("steering", {})),
            UpdateLog(fit, saved.get("history"), reports=reports),
        )
        self._weights: TrainedWeights | None = None
        self._names: list[str] = []
        self._objective_source: ObjectiveSource | None = None
        self._hook_tensors: HookTensors | None = None
        self._times: dict[str, float] = saved.get("times", {})  # each parameter's sum of learning rates so far
        self._timed_until: int = saved.get("timed_until", 0)
        self._last_update: int = saved.get("last_update", fit.trainer.global_step)
        self._gap = self._schedule.gap_after(self._last_update)
        self._used: set[str] = set(saved.get("used", ()))  # the keys that have had a hypergradient
        self._window: MotionWindow | None = None
        self._saved_window: dict[str, Any] | None = resumed.get("window")
        self._recent: deque[Draw] = deque(Draw(indices, None, order) for indices, order in saved.get("recent", ()))

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights, self._names = weights, weights.names
        saved, self._saved_window = self._saved_window, None
        self._window = MotionWindow(weights.parameters, saved) if saved and saved["names"] == self._names else None
        for name, kind in self._declared.items():
            for key, initial in kind.initial_values(name, self._layout).items():
                value = weights.effects.values[key]
                self._updater.register(key, tuned_before=not torch.equal(value, initial.to(value)))

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        weights, step = self._weights, self._fit.trainer.global_step
        if weights is None or (self._gap is None and self._log.history):
            return
        if opens_window and weights.are_current() and not self._fit.skips_backward:
            if not self._log.history:
                self._dry_run(weights, batch, draws)
            elif self._gap and self._window is not None and step >= self._last_update + self._gap:
                self._update(weights, self._window, batch, draws)
            if self._gap and self._window is None:
                opens = self._last_update + self._gap - self._schedule.window(self._gap)
                self._window = MotionWindow(weights.parameters) if step >= opens else None
        if self._declared.on_examples and draws and draws[0]:
            self._recent.append(draws[0])
            if len(self._recent) > len(self._fit.training_loaders()[0]):
                self._recent.popleft()

    def on_gradient(self) -> None:
        if self._window is not None:
            self._window.add_gradient()

    @contextmanager
    def _evaluating(self, weights: TrainedWeights) -> Iterator[tuple[Sandbox, Objective]]:
        """A context that gives the objective, and a sandbox in which the model's steps leave no trace on the fit."""
        with sandboxed(self._fit, weights, overwrites_weights=False) as sandbox:
            goal = self._goal
            objective = Objective(
                sandbox, goal.monitor, self._objective_source, held_out=goal.held_out, accepts_swapped_weights=True
            )
            self._objective_source = objective.source
            yield sandbox, objective

    def _next_sample(self, batch: Any) -> Sample:
        """The part of the validation data for the next update. It is larger for larger batches and longer gaps."""
        per_step = Steps(self._fit).batch_size(batch) * self._fit.trainer.accumulate_grad_batches
        count = max(_FEWEST_EXAMPLES, round(per_step * max(_FEWEST_BATCHES, _SHARE_OF_GAP * (self._gap or 0))))
        return Sample(len(self._log.history), self._fit.ranks.from_first(count) * self._fit.ranks.size)

    def _dry_run(self, weights: TrainedWeights, batch: Any, draws: Draws | None) -> None:
        """Take a hypergradient and discard it, so that a set-up that cannot be tuned is refused before training."""
        started = time.perf_counter()
        point = TrainingPoint(batch, draws, [1.0] * len(weights.parameters), weights.parameters, ())
        val_loss, messages = None, []
        try:
            with self._evaluating(weights) as (sandbox, objective):
                if self._reports:
                    messages, self._hook_tensors = warnings_from_a_few_batches(objective), HookTensors(objective)
                    with self._fit.ranks.together():
                        check_example_weights(sandbox, draws, self._fit.batch_index)
                val_loss = estimate(sandbox, objective, self._next_sample(batch), point).val_loss
        except NoLoss:
            return
        except DivergenceError:  # an untrained model may have no finite loss yet
            pass
        self._log.add_entry(weights.effects.values, {}, {"val_loss": val_loss, "warnings": messages}, started)

    def _update(self, weights: TrainedWeights, window: MotionWindow, batch: Any, draws: Draws | None) -> None:
        """Estimate a hypergradient, move the values and schedule the next update. A failed update is skipped."""
        started, step = time.perf_counter(), self._fit.trainer.global_step
        self._window = None
        for name, rate in zip(self._names, window.close()):
            self._times[name] = self._times.get(name, 0.0) + rate * (step - self._timed_until)
        self._timed_until, times = step, [self._times[name] for name in self._names]
        try:
            with self._evaluating(weights) as (sandbox, objective):
                point = TrainingPoint(batch, draws, times, window.start, self._recent)
                found = estimate(sandbox, objective, self._next_sample(batch), point)
        except NoLoss:  # the next batch is tried
            return
        except Exception as error:
            if self._fit.ranks.size > 1 and not isinstance(error, DivergenceError):
                raise  # it may be this rank's alone, and the others are waiting
            self._skip(weights, error, started)
        else:
            self._move(weights, found, times)
            measures = {"val_loss": found.val_loss, "reverse_steps": found.products}
            self._log.add_entry(weights.effects.values, found.hypergradients, measures, started)
        self._recent.clear()
        self._last_update, self._gap = step, self._schedule.gap_after(step)

    def _move(self, weights: TrainedWeights, found: Estimate, times: list[float]) -> None:
        pace = self._schedule.pace(self._fit.trainer.global_step, len(self._log.history) - 1)
        limits = limits_of(weights, times)
        self._used |= {key for key in limits if found.masses[key].any()}
        self._used |= {name for names in self._fit.ranks.gather(sorted(found.used)) for name in names}
        for key, value in weights.effects.values.items() if pace > 0 else ():
            if key in self._used:
                descent = sign_of(self._goal.mode) * found.hypergradients[key]
                self._updater.move(key, value, descent, pace, found.masses[key], limits.get(key))
        weights.effects.refresh()

    def _skip(self, weights: TrainedWeights, error: Exception, started: float) -> None:
        cause = str(error) if isinstance(error, DrMADError) else repr(error)
        measures = {"diverged": True, "warnings": [f"An update was skipped, and training went on. {cause}"]}
        self._log.add_entry(weights.effects.values, {}, measures, started)

    def finish(self) -> dict[str, Any] | None:
        """Evaluate the final objective and return the fields of the `Result`, or None if the fit had no batch."""
        if (weights := self._weights) is None:
            return None
        started, val_loss, messages = time.perf_counter(), None, self._final_warnings(weights)
        self._window = None
        try:
            with self._evaluating(weights) as (_, objective):
                val_loss = objective.value()
                messages += warnings_about_a_returned_loss(objective)
                messages += self._hook_tensors.warnings(objective) if self._hook_tensors else []
        except DrMADError as error:
            messages.append(f"The final validation loss is missing. {error}")
        self._log.add_entry(weights.effects.values, {}, {"val_loss": val_loss, "warnings": messages}, started)
        return vars(self._log.result(weights.effects.values, self._declared, self._goal.mode))

    def _final_warnings(self, weights: TrainedWeights) -> list[str]:
        """The warnings about too few updates, values that were never tuned, and penalties that had not settled."""
        made = sum(not entry["diverged"] for entry in self._log.history[1:])
        if made < _FEWEST_UPDATES:
            return [f"The fit had only {made} updates, so the values are hardly tuned. Train for more steps."]
        messages = [
            f"No batch that was differentiated used {name!r}, so it was not tuned. "
            + weights.effects.advice_if_unused(name)
            for name in weights.effects.in_loss
            if name not in self._used
        ]
        messages += warnings_about_zeros(weights, lambda key: key not in self._used)
        if moving := self._updater.still_moving():
            trends = " ".join(self._describe_trend(key, drift) for key, drift in list(moving.items())[:3])
            more = f" {len(moving) - 3} more had not settled either." if len(moving) > 3 else ""
            messages.append(f"{trends}{more} Run again with `values=online.values`, from the same first weights.")
        return messages

    def _describe_trend(self, key: str, drift: float) -> str:
        name, _, parameter = key.partition("/")  # a global penalty's key has no parameter
        # A parameter that thawed during the fit is missing from the first entries.
        levels = [entry["levels"][key] for entry in self._log.history if key in entry["levels"]]
        return (
            f"The penalty {name!r} on {parameter or 'the model'} was still {'rising' if drift > 0 else 'falling'} when "
            f"the fit ended (mean strength {math.exp(levels[0]):.2g} at the start, {math.exp(levels[-1]):.2g} at the "
            "end)."
        )

    def saved(self) -> dict[str, Any]:
        state = {
            "steering": self._updater.saved(),
            "history": list(self._log.history),
            "times": dict(self._times),
            "timed_until": self._timed_until,
            "last_update": self._last_update,
            "used": sorted(self._used),
            "recent": [([int(index) for index in draw.indices], draw.order) for draw in self._recent],
        }
        window = {} if self._window is None else {"window": self._window.saved() | {"names": self._names}}
        return {"online": ONLINE_STATE.wrap(state)} | window
