"""The shortcut's paths for adaptive optimizers.

Early on, a preconditioner changes at every step and moves with the gradient. No fixed one can stand for that.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.adam_strides import AdamPass
from lightning_drmad.reverse.adjoint import run_reverse
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.exact import Checkpoints, ExactPass
from lightning_drmad.reverse.method import FitInfo, TakeSnapshot
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.store import Store
from lightning_drmad.reverse.strides import SHORT_RUN, usual_stride_count
from lightning_drmad.reverse.waypoints import NewPass, Waypoints
from lightning_drmad.tensors import SMALL, bytes_of

_OPENING = 32  # the steps that are replayed however long the run is
_NOT_REPLAYED = (
    "The first steps could not be replayed, so the shortcut took the optimizer's last preconditioner for all of them, "
    "and its hypergradient may point elsewhere. reverse=Exact() will say what prevents the replay."
)

Found = tuple[dict[str, Tensor], Diagnostics]


def _replayed_from(first: Snapshot, steps: int) -> Checkpoints:
    checkpoints = Checkpoints(None, None, max(math.isqrt(steps), SMALL // bytes_of(first.weights)))
    checkpoints.first = first
    return checkpoints


class ReplayedIfShort(Waypoints):
    """For a small model. A short run is replayed as `Exact` would, since strides can miss its early growth."""

    _LONGEST_REPLAY = SHORT_RUN

    def watches(self, index: int) -> bool:
        return index < self._LONGEST_REPLAY or super().watches(index)

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if super().watches(index):
            super().record(index, take_snapshot)

    def _snapshot(self, index: int, take_snapshot: TakeSnapshot) -> Snapshot:
        return take_snapshot(state=index == 0)

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> Found:
        try:
            # A checkpoint from an earlier release holds no optimizer state.
            found = self._followed(run, final, objective.copy()) if self.first.state else None
        except DrMADError:  # the straight lines need no exact replay
            hypergradients, diagnostics = super().reverse(run, final, objective)
            return hypergradients, replace(diagnostics, warnings=(*diagnostics.warnings, _NOT_REPLAYED))
        return found or super().reverse(run, final, objective)

    def _followed(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> Found | None:
        """With the preconditioner's own changes, where they can be followed."""
        if len(run.steps) > self._LONGEST_REPLAY:
            return None
        found = _replayed_from(self.first, len(run.steps)).reverse(run, final, objective)
        return found if any(each.any() for each in found[0].values()) else None  # a sign optimizer's is zero


class AdamWaypoints(ReplayedIfShort):
    """They hold Adam's second moments too. The opening steps are replayed, so they crowd evenly to both ends."""

    FEWEST = 8
    _ANCHORS = 2
    _LONGEST_REPLAY = 2 * SHORT_RUN  # up to here, bursts of growth that no stride can see may rule the result

    def __init__(
        self, count: int, new_pass: NewPass, fit_info: FitInfo, store: Store, reverse_steps: int | None
    ) -> None:
        super().__init__(count, new_pass, fit_info, store)
        self._reverse_steps = reverse_steps

    def _place(self, step: int, index: int) -> float:
        return math.acos(1 - 2 * max(step - _OPENING, 0) / max(index - _OPENING, 1))

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if index == 0 or index >= _OPENING:
            super().record(index, take_snapshot)

    def _snapshot(self, index: int, take_snapshot: TakeSnapshot) -> Snapshot:
        snapshot = take_snapshot(state=True)
        for state in snapshot.state if index > _OPENING else ():
            state.pop("exp_avg", None)
        return snapshot

    def _followed(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> Found | None:
        if len(run.steps) <= self._LONGEST_REPLAY or _OPENING not in self._kept:
            return super()._followed(run, final, objective)
        opened = self._store.get(self._kept[_OPENING])
        opening = partial(ExactPass, run, _replayed_from(self.first, _OPENING), opened, objective.statistics, _OPENING)
        strides = (self._reverse_steps or max(SHORT_RUN, usual_stride_count(run))) - _OPENING
        walk = AdamPass(run, self._on_the_device(run, final), final, _OPENING, strides, opening)
        return run_reverse(walk, final.weights, objective)
