"""The trajectories that `Shortcut` uses for a small model under an adaptive optimizer.

Early in training, such an optimizer's preconditioner changes at every step and depends on the gradients, so no fixed
one can stand for it. These trajectories store enough to replay a short run, or Adam's first steps, exactly.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import SMALL, bytes_of
from lightning_drmad.drmad.reverse.adam_strides import AdamPass
from lightning_drmad.drmad.reverse.adjoint import run_reverse
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.drmad.reverse.exact import Checkpoints, ExactPass
from lightning_drmad.drmad.reverse.method import FitInfo, TakeSnapshot
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.store import Store
from lightning_drmad.drmad.reverse.strides import SHORT_RUN, VERY_SHORT_RUN, usual_stride_count
from lightning_drmad.drmad.reverse.waypoints import NewPass, Waypoints

_OPENING = 32  # how many of Adam's first steps are replayed, however long the run is
_NOT_REPLAYED = (
    "The first steps could not be replayed, so Shortcut assumed that the optimizer's adaptive step sizes never "
    "changed, and the hypergradient may point in the wrong direction. Pass reverse=Exact() to see why replay fails."
)

_Outcome = tuple[dict[str, Tensor], Diagnostics]


def _replayed_from(first: Snapshot, steps: int) -> Checkpoints:
    """Return `Checkpoints` that hold only `first`. The reverse pass rebuilds the others by replaying from it."""
    checkpoints = Checkpoints(None, None, max(math.isqrt(steps), SMALL // bytes_of(first.weights)))
    checkpoints.first = first
    return checkpoints


class ReplayedIfShort(Waypoints):
    """Waypoints that differentiate a short run as `Exact` does, because strides can miss its early growth.

    A longer run is walked in strides. So is one whose replay fails, with a warning.
    """

    _LONGEST_REPLAY = SHORT_RUN

    def watches(self, index: int) -> bool:
        return index < self._LONGEST_REPLAY or super().watches(index)

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if super().watches(index):
            super().record(index, take_snapshot)

    def _snapshot(self, index: int, take_snapshot: TakeSnapshot) -> Snapshot:
        return take_snapshot(state=index == 0)

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> _Outcome:
        try:
            # A checkpoint from an earlier release holds no optimizer state.
            found = self._reverse_with_replay(run, final, objective.copy()) if self.first.state else None
        except DrMADError:  # the straight lines need no exact replay
            hypergradients, diagnostics = super().reverse(run, final, objective)
            return hypergradients, replace(diagnostics, warnings=(*diagnostics.warnings, _NOT_REPLAYED))
        return found or super().reverse(run, final, objective)

    def _reverse_with_replay(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> _Outcome | None:
        """Return a result that accounts for the preconditioner's changes, or None to fall back on plain strides."""
        if len(run.steps) > self._LONGEST_REPLAY:
            return None
        found = _replayed_from(self.first, len(run.steps)).reverse(run, final, objective)
        return found if any(each.any() for each in found[0].values()) else None  # a sign optimizer's is zero


class ReplayedIfVeryShort(ReplayedIfShort):
    """For a pass that is repeated in every fit of a tuning. A replay costs three to nine times what training did."""

    _LONGEST_REPLAY = VERY_SHORT_RUN


class AdamWaypoints(ReplayedIfShort):
    """Waypoints that also hold Adam's second moments, so that `AdamPass` can reverse a long run.

    The opening, the first 32 steps, is replayed exactly. The waypoints cover the rest, and are equally dense at its two
    ends.
    """

    FEWEST = 8  # the fewest waypoints for which `Shortcut` chooses this trajectory
    _ANCHORS = 2
    _LONGEST_REPLAY = 2 * SHORT_RUN  # up to this length, bursts of growth that strides miss may dominate the result

    def __init__(
        self, count: int, new_pass: NewPass, fit_info: FitInfo, store: Store, reverse_steps: int | None
    ) -> None:
        super().__init__(count, new_pass, fit_info, store)
        self._reverse_steps = reverse_steps

    def _position(self, step: int, index: int) -> float:
        return math.acos(1 - 2 * max(step - _OPENING, 0) / max(index - _OPENING, 1))

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if index == 0 or index >= _OPENING:
            super().record(index, take_snapshot)

    def _snapshot(self, index: int, take_snapshot: TakeSnapshot) -> Snapshot:
        snapshot = take_snapshot(state=True)
        for state in snapshot.state if index > _OPENING else ():
            state.pop("exp_avg", None)
        return snapshot

    def _reverse_with_replay(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> _Outcome | None:
        if len(run.steps) <= self._LONGEST_REPLAY or _OPENING not in self._kept:
            return super()._reverse_with_replay(run, final, objective)
        opened = self._store.get(self._kept[_OPENING])
        opening = partial(ExactPass, run, _replayed_from(self.first, _OPENING), opened, objective.statistics, _OPENING)
        strides = (self._reverse_steps or max(SHORT_RUN, usual_stride_count(run))) - _OPENING
        reverse_pass = AdamPass(run, self._on_the_device(run, final), final, _OPENING, strides, opening)
        return run_reverse(reverse_pass, final.weights, objective)
