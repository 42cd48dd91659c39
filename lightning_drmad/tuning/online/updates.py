"""Gathers what a hypergradient needs from the training steps before it, and moves the values by that hypergradient."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.hyperparameters.declarations import Declarations, owner_of
from lightning_drmad.training.lean_sandbox import LeanSandbox
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online import advice
from lightning_drmad.tuning.online.effort import MOST_BATCHES
from lightning_drmad.tuning.online.estimate import Estimate, TrainingPoint
from lightning_drmad.tuning.online.first_values import PenaltyStarts
from lightning_drmad.tuning.online.motion import WINDOW, MotionWindow
from lightning_drmad.tuning.online.pause import Pauses
from lightning_drmad.tuning.online.planner import Planner
from lightning_drmad.tuning.online.recent import Batch, RecentBatches
from lightning_drmad.tuning.online.stability import StepReach, plain_rates
from lightning_drmad.tuning.online.updater import ValueUpdater, facts_of_penalties

# A setting's hypergradient is so noisy that it wanders at its kind's full pace. On digits, half gave 7% less loss.
_SETTING_PACE = 0.5
_EARLY_WINDOW = 4  # the steps whose gradients set an early start
_LATE_SHARE = 0.2  # of the planned steps. Updates that begin sooner have the time to repair overfitting


class Updates:
    """The updates of the declarations that are named in `moving`, at the steps that `planner` chooses.

    `sign` is −1 for an objective that is to be raised, and otherwise 1. `saved` and `window` are what `saved` and
    `saved_window` returned, or nothing.
    """

    def __init__(
        self,
        fit: Fit,
        declared: Declarations,
        moving: Collection[str],
        planner: Planner,
        sign: float,
        saved: dict[str, Any],
        window: dict[str, Any],
    ) -> None:
        self._fit, self._moving, self._planner, self._sign = fit, moving, planner, sign
        self._updater = ValueUpdater(declared, saved.get("steering", {}))
        self._penalties = PenaltyStarts(self._updater.has_moved, saved.get("early_starts", {}))
        self._times: dict[str, float] = saved.get("times", {})  # each parameter's sum of learning rates so far
        self._timed_until: int = saved.get("timed_until", 0)
        self._window: MotionWindow | None = None
        self._saved_window, self._recent = window, RecentBatches()
        #: The keys of the values that have had a hypergradient or a score.
        self.used: set[str] = set(saved.get("used", ()))
        #: The measured starts of the penalties that have no `init`, by key.
        self.starts: dict[str, Tensor] = {}

    def on_weights(self, weights: TrainedWeights, tuned: Declarations) -> None:
        """Start to follow these weights, and note which values of the `tuned` declarations come from an earlier fit."""
        self._weights, saved, self._saved_window = weights, self._saved_window, {}
        self._window = MotionWindow(weights.parameters, saved) if saved.get("names") == weights.names else None
        for name, kind in tuned.items():
            for key, initial in kind.initial_values(name, weights.effects.layout).items():
                value = weights.effects.values[key]
                self._updater.register(key, tuned_before=not torch.equal(value, initial.to(value)))

    def _is_due_within(self, steps: int) -> bool:
        due = self._planner.next_update
        return due is not None and self._fit.trainer.global_step + steps >= due

    def is_due(self) -> bool:
        return self._window is not None and self._is_due_within(0)

    def watch_if_near(self) -> None:
        """Start to watch the optimizer, if the next update is near."""
        if self._window is None and self._is_due_within(WINDOW):
            self._window = MotionWindow(self._weights.parameters)

    def prevent_early_overfitting(self, log_rise: float, is_likely: Callable[[], bool]) -> None:
        """Start the penalties ahead of a late first update, if overfitting `is_likely`. Call it before each step.

        `log_rise` is as in `PenaltyStarts`.
        """
        if self._penalties.early:
            self._penalties.follow_rate(self._weights, log_rise)
        elif self._first_update_is_late() and is_likely() and self._penalties.waiting(self._weights):
            self._window = self._window or MotionWindow(self._weights.parameters)
            if self._window.steps >= _EARLY_WINDOW:
                self._penalties.start_early(self._weights, self._window, log_rise)
                if not self._is_due_within(WINDOW):
                    self.stop_watching()

    def _first_update_is_late(self) -> bool:
        due = self._planner.next_update
        return not self._times and (due is None or due > _LATE_SHARE * self._planner.schedule.planned)

    def stop_watching(self) -> None:
        self._window = None

    def add_gradient(self) -> None:
        if self._window is not None:
            self._window.add_gradient()

    def keep_if_needed(self, batch: Batch) -> None:
        """Keep a copy of a training batch, if the next update will read it."""
        if self._is_due_within(MOST_BATCHES) and self._is_due_within(self._planner.training_batches()):
            self._recent.keep_copy(batch)

    def forget_batches(self) -> None:
        self._recent.clear()

    def begin(self, batch: Batch, log_rise: float) -> TrainingPoint:
        """End the watch, start any penalty that is waiting, and return the point at which to estimate.

        `log_rise` is as in `PenaltyStarts`.
        """
        weights, window, step = self._weights, self._window, self._fit.trainer.global_step
        assert window is not None
        for name, rate in zip(weights.names, window.rates()):
            self._times[name] = self._times.get(name, 0.0) + rate * (step - self._timed_until)
        self._timed_until, self._window = step, None
        self.starts |= self._penalties.start_at_update(weights, window, log_rise)
        times, recent = [self._times[name] for name in weights.names], self._planner.training_batches()
        return TrainingPoint(batch, times, window.start, self._sign, self._recent.last(recent, batch))

    def move(self, found: Estimate, times: list[float], updates_made: int, *, scales_by_norms: bool) -> None:
        """Move the values by an estimate. `times` are those of its point."""
        weights, pace = self._weights, self._planner.schedule.pace(self._fit.trainer.global_step, updates_made)
        penalties = facts_of_penalties(weights, times, with_norms=scales_by_norms)
        self.used |= {key for key in penalties if found.masses[key].any()}
        self.used |= {name for names in self._fit.ranks.gather(sorted(found.used)) for name in names}
        for key, value in weights.effects.values.items() if pace > 0 else ():
            if key in self.used and owner_of(key) in self._moving:
                descent = self._sign * found.hypergradients[key]
                usual = _SETTING_PACE if weights.effects.declared[owner_of(key)].drawn_back else 1.0
                stretch = 1.0 if key in penalties else self._planner.stretch(usual)
                self._updater.move(key, value, descent, pace * stretch, found.masses[key], penalties.get(key))
        weights.effects.refresh()

    def keep_stable(self, pauses: Pauses, point: TrainingPoint) -> list[str]:
        """Under SGD, take back as much of the values' changes as would make training unstable. Return any warning."""
        weights, starts = self._weights, self._updater.starts_of_loss_scales()
        if not (starts and any(rates := plain_rates(weights))):
            return []

        def measure(sandbox: LeanSandbox, _: object) -> dict[str, float]:
            reach = StepReach(sandbox, point, rates)
            found = reach.shares_to_take_back(starts)
            self._planner.count_passes(reach.passes)
            return found

        try:
            shares, messages = pauses.run(weights, point.batch, measure), []
        except Exception as error:  # only the starts are then known to be safe
            shares, messages = dict.fromkeys(starts, 1.0), [advice.about_unchecked_values(starts, error)]
        for key, share in shares.items():
            value = weights.effects.values[key].detach()
            value.lerp_(starts[key].to(value), share)
        return messages

    def still_moving(self) -> dict[str, float]:
        return self._updater.still_moving()

    def saved(self) -> dict[str, Any]:
        times = {"times": dict(self._times), "timed_until": self._timed_until}
        early = {"early_starts": dict(self._penalties.early)}
        return times | early | {"steering": self._updater.saved(), "used": sorted(self.used)}

    def saved_window(self) -> dict[str, Any]:
        return {} if self._window is None else self._window.saved() | {"names": self._weights.names}
