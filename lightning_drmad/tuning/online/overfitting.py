"""Notices when a raised learning rate has overfitted the model, and keeps the weights to go back to."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online.model_copy import ModelCopy

_WORSE = 0.05  # the share by which the objective must be worse than it once was


class OverfittingGuard:
    """Follows the objective, which is to be lowered, and keeps the weights at which it was lowest.

    With `keeps_first`, it also keeps the present weights as the fit's first. `saved` is what the method of that name
    returned, or nothing.
    """

    def __init__(self, weights: TrainedWeights, saved: dict[str, Any], *, keeps_first: bool) -> None:
        self.first, self.best = ModelCopy(weights, saved.get("first", {})), ModelCopy(weights, saved.get("best", {}))
        if keeps_first:
            self.first.take()
        self._lowest, self._step_of_best, self.length_at_best = saved.get("record", (math.inf, 0, 0.0))
        self._has_fallen: bool = saved.get("has_fallen", False)

    def note_fall(self) -> None:
        """Take it as shown that training has lowered the objective, so that even its first value may be a low point."""
        self._has_fallen = True

    def note(self, value: float, step: int, length: float) -> None:
        """Take the objective on the same sample as before. `length` is the sum of the rates that led to it."""
        if value < self._lowest:
            self._has_fallen |= bool(self.best)
            self._step_of_best = step if self._has_fallen else math.inf  # one that has only risen has not turned
            self._lowest, self.length_at_best = value, length
            self.best.take()

    def was_far_better(self, value: float) -> bool:
        return bool(self.best) and value - self._lowest > _WORSE * abs(self._lowest)

    def best_wins_on(self, objective: Callable[[], float]) -> bool:
        """Whether the best weights do better on another sample too. Call it in a sandbox, since it loads them."""
        now = objective()
        self.best.load()
        return not now <= objective()

    def has_turned(self, value: float, step: int) -> bool:
        """Whether the objective is clearly up, and has not improved for as many steps as it took to reach its best."""
        return self.was_far_better(value) and step >= 2 * self._step_of_best

    def saved(self) -> dict[str, Any]:
        record = self._lowest, self._step_of_best, self.length_at_best
        return {
            "first": self.first.saved(),
            "best": self.best.saved(),
            "record": record,
            "has_fallen": self._has_fallen,
        }
