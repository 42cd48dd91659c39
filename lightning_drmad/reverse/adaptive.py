"""The shortcut's paths for adaptive optimizers.

Early on, a preconditioner changes at every step and moves with the gradient. No fixed one can stand for that.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.adam_walk import AdamWalk
from lightning_drmad.reverse.adjoint import run_reverse
from lightning_drmad.reverse.checkpoints import Checkpoints, Retracing
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.method import ObjectiveGradient, Outlook, TakeSnapshot
from lightning_drmad.reverse.rules.adam import AdamRule
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.vectors import SMALL, bytes_of
from lightning_drmad.reverse.waypoints import EVERY_STEP_UNTIL, Waypoints

_OPENING = 32  # the steps that are replayed however long the run is
_FEWEST_WAYPOINTS = 8


def _replayed_from(first: Snapshot, steps: int) -> Checkpoints:
    checkpoints = Checkpoints(None, None, max(math.isqrt(steps), SMALL // bytes_of(first.weights)))
    checkpoints.first = first
    return checkpoints


class ReplayedIfShort(Waypoints):
    """A short run of a small model is replayed as `Exact` would."""

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        if not run.rule.linear and len(run.steps) <= EVERY_STEP_UNTIL and self.first.state:
            with suppress(DrMADError):  # the straight lines need no exact replay
                found = _replayed_from(self.first, len(run.steps)).reverse(run, final, objective.copy())
                if any(hypergradient.any() for hypergradient in found[0].values()):  # a sign optimizer's is zero
                    return found
        return super().reverse(run, final, objective)


class AdamWaypoints(ReplayedIfShort):
    """They hold Adam's second moments too. The opening steps are replayed, so they crowd evenly to both ends."""

    _ANCHORS = 2

    @staticmethod
    def suits(count: int, outlook: Outlook) -> bool:
        return isinstance(outlook.rule, AdamRule) and count >= _FEWEST_WAYPOINTS and outlook.weight_bytes <= SMALL // 4

    def _place(self, step: int, index: int) -> float:
        return math.acos(1 - 2 * max(step - _OPENING, 0) / (index - _OPENING))

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if index == 0 or index >= _OPENING:
            super().record(index, take_snapshot)

    def _snapshot(self, index: int, take_snapshot: TakeSnapshot) -> Snapshot:
        snapshot = take_snapshot(state=True)
        for state in snapshot.state if index > _OPENING else ():
            state.pop("exp_avg", None)
        return snapshot

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        waypoints = self._on_the_device(run, final)
        # A checkpoint from an earlier release holds no second moments.
        if len(run.steps) <= EVERY_STEP_UNTIL or _OPENING not in waypoints or not waypoints[_OPENING].state:
            return super().reverse(run, final, objective)
        own, opened = objective.copy(), self._store.get(self._kept[_OPENING])
        opening = partial(Retracing, run, _replayed_from(self.first, _OPENING), opened, own.statistics, _OPENING)
        walk = AdamWalk(run, waypoints, final, _OPENING, opening)
        with suppress(DrMADError):
            found = run_reverse(walk, final.weights, own)
            if not walk.exploded:
                return found
        hypergradients, diagnostics = super().reverse(run, final, objective)
        doubt = (
            "Early training under Adam amplifies small changes too much for the shortcut to follow, so the "
            "hypergradient describes the later steps only. Lower the learning rate, or check with compare_to_exact."
        )
        return hypergradients, replace(diagnostics, warnings=(*diagnostics.warnings, doubt))
