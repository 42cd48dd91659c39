"""A fixed number of stored weights, joined by straight lines."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from lightning_drmad.reverse.adjoint import run_reverse
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.method import ObjectiveGradient, Path, TakeSnapshot, Walk
from lightning_drmad.reverse.run import Run, Snapshot

_EVERY_STEP_UNTIL = 128  # later the candidates thin out, so that their number grows with the logarithm of the steps


class Waypoints(Path):
    """Keeps `count` sets of weights, the final one among them, without knowing how long training will last.

    They crowd towards the end, where the adjoint is still large, and less so towards the start, where the path bends.
    """

    def __init__(self, count: int, new_walk: Callable[[Run, dict[int, Snapshot]], Walk]) -> None:
        self._count, self._new_walk = count, new_walk
        self._kept: dict[int, Snapshot] = {}

    def watches(self, index: int) -> bool:
        spacing = 1 << (index // _EVERY_STEP_UNTIL).bit_length()
        to_go = self.planned_steps - index
        near_the_end = 0 < to_go < 4 * spacing and to_go % (1 << (int(to_go) // 8).bit_length()) == 0
        return index == 0 or (self._count > 2 and (index % spacing == 0 or near_the_end))

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if len(self._kept) == self._count - 1:
            steps = [*self._kept, index]
            place = [0.5 * math.log(step + index / 50) - math.log(index - step + 10) for step in steps]
            del self._kept[steps[min(range(1, len(steps) - 1), key=lambda i: place[i + 1] - place[i - 1])]]
        self._kept[index] = take_snapshot(state=False)
        self.first = self._kept[0]

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        return run_reverse(self._new_walk(run, {**self._kept, len(run.steps): final}), final.weights, objective)

    def saved(self) -> dict[str, Any]:
        return {"kept": {index: tuple(snapshot) for index, snapshot in self._kept.items()}}

    def resume(self, saved: dict[str, Any]) -> None:
        self._kept = {index: Snapshot(*parts) for index, parts in saved["kept"].items()}
        self.first = self._kept[0]
