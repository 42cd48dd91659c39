"""Scores the weights that a fit leaves to the user, by the user's monitor, so that fits can be ranked and compared."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import around_training_step, on_best_checkpoint
from lightning_drmad.adapter.logged_metrics import LoggedMetrics
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.meta.start import weights_in, weights_of
from lightning_drmad.objective.monitor import Goal, sign_of
from lightning_drmad.objective.regrouping import with_its_unit
from lightning_drmad.objective.validation_data import HeldOutSample
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online.pause import Pauses
from lightning_drmad.online.rate.trial_scoring import despite_swaps
from lightning_drmad.online.weights.averaging import AverageState, Averaging, user_averages
from lightning_drmad.report.verdict import FEWEST_UNITS

_RESAMPLES = 12


@dataclass(frozen=True)
class Assess:
    """What to assess of a fit. By default it is the last weights.

    Attributes:
        by_checkpoint: Take the weights of the user's best checkpoint instead, if they keep one.
        with_average: Also assess the best average of the weights, which the fit itself never sees.
    """

    by_checkpoint: bool = False
    with_average: bool = False

    def watch(self, fit: Fit, goal: Goal, weights: Callable[[], TrainedWeights | None]) -> Callable[[], dict[str, Any]]:
        return _Assessment(self, fit, goal, weights).finish


def loss_of(scores: Mapping[str, Any], held_out_share: float = 0.0) -> float:
    """A fit's monitor as a number to lower: on the tuning data, and for that share on the held-out data."""
    if scores["tuning"] is None:
        return math.inf
    held_out = scores["tuning"] if scores["held_out"] is None else scores["held_out"]
    return sign_of(scores["mode"]) * ((1 - held_out_share) * scores["tuning"] + held_out_share * held_out)


def as_refitted(entry: dict[str, Any]) -> dict[str, Any]:
    """A history entry as a refit is to repeat it: only as far as its best checkpoint, if that was what won."""
    step = entry.get("scores", {}).get("step")
    return entry | {"training_steps": step, "is_checkpoint": True} if step else entry


class _Assessment:
    def __init__(self, wanted: Assess, fit: Fit, goal: Goal, weights: Callable[[], TrainedWeights | None]) -> None:
        self._fit, self._goal, self._weights, self._held_out = fit, goal, weights, goal.held_out
        self._pauses, self._logged = Pauses(fit, goal), LoggedMetrics(fit, self._after_validation)
        self._best: dict[str, Any] = {}
        self._averaging: Averaging | None = None
        self._best_average: tuple[float, dict[str, Tensor] | None] = math.inf, None
        self._averaged: TrainedWeights | None = None
        self._averaged_at = self._tried_at = 0
        if wanted.by_checkpoint:
            on_best_checkpoint(fit, self._note_checkpoint)
        if wanted.with_average and not user_averages(fit):
            self._averaging = Averaging(fit, AverageState(), wanted=True)
            around_training_step(fit, self._around_step)

    def _note_checkpoint(self, state: dict[str, Any], path: str) -> None:
        step = self._fit.trainer.global_step
        metrics = self._logged.last if self._logged.step == step else None
        self._best = {"weights": weights_in(state), "checkpoint": path, "step": step, "metrics": metrics}

    def _after_validation(self) -> None:
        if self._best.get("step") == self._logged.step:  # a checkpoint may be written before validation has returned
            self._best["metrics"] = self._logged.last
        self._try_average()

    def _around_step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        self._update_average()
        return step(*arguments)

    def _update_average(self) -> None:
        if self._averaging and (weights := self._weights()) and self._fit.step > self._averaged_at:
            if weights is not self._averaged:
                self._averaging.on_weights(weights)
            self._averaged, self._averaged_at = weights, self._fit.step
            self._averaging.after_update()

    def _try_average(self) -> None:
        self._update_average()
        if (averaging := self._averaging) is None or not averaging.has_steps or self._tried_at == self._fit.step:
            return

        def score(sandbox: LeanSandbox, monitor: Objective) -> None:
            with averaging.tried():
                if (loss := monitor.sign * monitor.value()) < self._best_average[0]:
                    self._best_average = loss, weights_of(self._fit.module)

        self._tried_at = self._fit.step
        self._in_a_pause(score)

    def _in_a_pause(self, work: Callable[[LeanSandbox, Objective], Any]) -> Any:
        def with_the_monitor(sandbox: LeanSandbox, objective: Objective) -> Any:
            monitor = self._pauses.monitor(objective)
            objective.held_out = self._held_out
            monitor.held_out = self._held_out = with_its_unit(objective)
            return work(sandbox, monitor)

        weights = self._weights()
        assert weights is not None
        return self._pauses.run(weights, None, with_the_monitor, differentiates=False)

    def finish(self) -> dict[str, Any]:
        """The "scores" of the fit, with its "weights" unless those are the model's, and any "average" in that form."""
        if (weights := self._weights()) is None:
            return {}
        self._try_average()
        found = self._assessed(self._best.get("weights"), self._best.get("metrics"))
        found["scores"] |= {"checkpoint": self._best.get("checkpoint"), "step": self._best.get("step")}
        if (average := self._best_average[1]) is not None:
            found["average"] = self._assessed(average, None)
        measures = {"settings": weights.effects.settings(), "training_steps": self._fit.trainer.global_step}
        return found | {"held_out_unit": self._held_out.unit, "measures": measures}

    def _assessed(self, state: dict[str, Tensor] | None, metrics: dict[str, float] | None) -> dict[str, Any]:
        def scores(sandbox: LeanSandbox, monitor: Objective) -> dict[str, Any]:
            if state is None:
                return self._scores(monitor, metrics)
            self._fit.module.load_state_dict(state, strict=False)  # the pause undoes it
            with despite_swaps(sandbox, monitor):
                return self._scores(monitor, metrics)

        return {"scores": self._in_a_pause(scores), "weights": state}

    def _scores(self, monitor: Objective, metrics: dict[str, float] | None) -> dict[str, Any]:
        """Plain data for the history. `is_objective` tells whether gradients come from the monitor itself."""
        assert self._pauses.choice is not None
        metrics = monitor.metrics(every_hook=self._logged.comes_from_hooks) if metrics is None else metrics
        return {
            "monitor": self._goal.monitor,
            "mode": self._goal.mode,
            "is_objective": self._pauses.choice.loss == self._pauses.choice.monitor,
            "tuning": _if_finite(monitor.value()),
            **self._on_held_out_data(monitor),
            "metrics": {name: _if_finite(number) for name, number in metrics.items()},
        }

    def _on_held_out_data(self, monitor: Objective) -> dict[str, Any]:
        """The monitor on that data and on bootstrap samples of it, which are the same for every fit."""
        whole, validator = HeldOutSample(self._held_out), monitor.validator
        if self._held_out.fraction:
            with preserved_randomness(self._fit.device, validator.generators()):
                deque(validator.batches(monitor.source.loaders, sample=whole), 0)  # only to count them
        units, drawn = min(self._fit.ranks.gather((whole.units, whole.drawn)))
        samples = [
            whole,
            *(HeldOutSample(self._held_out, seed) for seed in range(_RESAMPLES * (units >= FEWEST_UNITS))),
        ]
        held_out, *resampled = [_if_finite(monitor.value(sample)) for sample in samples] if units else [None]
        return {"held_out": held_out, "resampled": resampled, "units": units, "drawn": drawn}


def _if_finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
