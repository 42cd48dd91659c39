"""The schedule of the online updates: at which training steps they come, and how far they move the values."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass

_GAP_SHARE = 0.035  # of the planned steps, which makes 24 updates
_SHORT_GAP_SHARE = 0.07
LAST_SHARE = 0.85  # of the planned steps; the weights need the rest to settle under the final values
# An open fit is one that may stop early, or has no planned end.
_SHORTEST_GAP, _FIRST_OPEN_GAP, _OPEN_GROWTH = 2, 16, 1 / 8
# Updates take at most half of the training's work from 100 steps on, and a tenth from 5,000.
_SHORT_FIT, _MOST_COST, _LONG_FIT, _LEAST_COST = 100, 0.5, 5000, 0.1
_SLOWEST_OPEN_PACE, _BRISK_OPEN_UPDATES = 0.4, 12


@dataclass(frozen=True)
class UpdateSchedule:
    """Decides at which training steps the values are updated, and how far they move.

    Work is counted in training steps: a forward and a backward pass over one step's examples is 1.

    Attributes:
        planned: The number of training steps that the fit plans to take. It may be infinite.
        max_cost: The most work that updates may take for each step of training, or None for the default ceiling.
        may_stop_early: Whether the fit may end sooner. If so, or if it has no planned end, the gaps between updates
            start short and grow as it goes on.
        share: The part of the ceiling that these updates may use.
    """

    planned: float
    max_cost: float | None
    may_stop_early: bool = True
    share: float = 1.0

    @property
    def _is_too_short(self) -> bool:
        """Whether the default ceiling would leave the fit with hardly any update. It then takes a dozen lean ones."""
        return self.max_cost is None and self.planned < _SHORT_FIT

    def allowance(self, step: float) -> float:
        """The most work that the updates up to `step` may take. It holds wherever the fit ends."""
        return self.share * self._ceiling(step)

    def _ceiling(self, step: float) -> float:
        if self.max_cost is not None:
            return self.max_cost * step
        if self.planned < _LONG_FIT:
            return _MOST_COST * step
        # The share falls as 1/√step, which spreads the updates over the whole fit.
        return step * min(_MOST_COST, _LEAST_COST * max(1.0, math.sqrt(_LONG_FIT / max(step, 1))))

    def usual_gap(self, step: int) -> int:
        """The number of training steps from an update at `step` to the next, where the ceiling allows it."""
        gap = (_SHORT_GAP_SHARE if self._is_too_short else _GAP_SHARE) * self.planned
        if self.may_stop_early or self.planned == math.inf:
            gap = min(gap, max(_FIRST_OPEN_GAP, _OPEN_GROWTH * step))
        return max(_SHORTEST_GAP, round(gap))

    def next_update(self, last_update: int, work: float) -> int | None:
        """The step of the next update, after which all the updates will have taken `work`. None if there is none."""
        steps = range(last_update + self.usual_gap(last_update), int(min(LAST_SHARE * self.planned, 2**62)) + 1)
        first_allowed = 0 if self._is_too_short else bisect_left(steps, work, key=self.allowance)
        return steps[first_allowed] if first_allowed < len(steps) else None

    def pace(self, step: int, updates_made: int) -> float:
        """The factor on the size of the update at `step`.

        It starts at 1, and falls to 0 over the second half of the updates, or to a floor if the fit has no end in
        sight.
        """
        left = 2 * (LAST_SHARE + _GAP_SHARE / 2 - step / self.planned) / LAST_SHARE
        return min(1.0, left, max(_SLOWEST_OPEN_PACE, _BRISK_OPEN_UPDATES / max(updates_made, 1)))
