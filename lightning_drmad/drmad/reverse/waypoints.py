"""The trajectory of `Shortcut` and `PaperLine`: a fixed number of snapshots, called waypoints."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.base.tensors import SMALL
from lightning_drmad.drmad.reverse.adjoint import run_reverse
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.drmad.reverse.method import FitInfo, ReversePass, TakeSnapshot, Trajectory
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.store import Receipt, Store

# After this step, ever fewer steps can become waypoints, so that their number grows with the logarithm of the steps.
_EVERY_STEP_UNTIL = 128
_MOST_BYTES_AFTER_FIT = 2**26  # above this, a finished fit keeps only its first waypoint

NewPass = Callable[[Run, Mapping[int, Snapshot], Snapshot], ReversePass]


class Waypoints(Trajectory):
    """A trajectory of at most `count` snapshots, the first and the final one included.

    Once it is full, each new waypoint replaces the one that is missed least, so the length of training need not be
    known. The waypoints end up densest near the end, where the adjoint is still large, and next densest near the start,
    where the path bends. `new_pass` builds the reverse pass that walks along them.
    """

    stored_as = "Waypoints"
    _ANCHORS = 1  # how many of the earliest waypoints are never dropped

    def __init__(self, count: int, new_pass: NewPass, fit_info: FitInfo, store: Store) -> None:
        self._count, self._new_pass, self._fit_info, self._store = count, new_pass, fit_info, store
        self._kept: dict[int, Receipt] = {}
        self._planned = None if fit_info.may_stop_early or fit_info.weight_bytes <= SMALL else self._planned_survivors()

    def _planned_survivors(self) -> set[int] | None:
        """Return the steps whose waypoints will remain if the fit runs as planned, or None if it has no plan.

        A large model saves time by taking no other snapshots.
        """
        if self._fit_info.planned_steps == math.inf:
            return None
        steps: list[int] = []
        for index in filter(self.watches, range(int(self._fit_info.planned_steps))):
            steps = [step for step in steps if step != self._least_missed(steps, index)] + [index]
        return set(steps)

    def _least_missed(self, steps: list[int], index: int) -> int | None:
        """Return the waypoint to drop for one at step `index`, or None if there is still room.

        It is the one whose two neighbours are closest together.
        """
        if len(steps) < self._count - 1:
            return None
        positions = [self._position(step, index) for step in (*steps, index)]
        return steps[min(range(self._ANCHORS, len(steps)), key=lambda i: positions[i + 1] - positions[i - 1])]

    def _position(self, step: int, index: int) -> float:
        """Return the position of `step` on the scale that spaces waypoints evenly, when training is at `index`."""
        return 0.5 * math.log(step + index / 50) - math.log(index - step + 10)

    def watches(self, index: int) -> bool:
        spacing = 1 << (index // _EVERY_STEP_UNTIL).bit_length()
        to_go = self._fit_info.planned_steps - index
        near_the_end = 0 < to_go < 4 * spacing and to_go % (1 << (int(to_go) // 8).bit_length()) == 0
        return index == 0 or (self._count > 2 and (index % spacing == 0 or near_the_end))

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if self._planned is not None and index not in self._planned:
            return
        if (dropped := self._least_missed(list(self._kept), index)) is not None:
            self._store.drop(self._kept.pop(dropped))
        self._kept[index] = self._store.put(self._snapshot(index, take_snapshot))

    def _snapshot(self, index: int, take_snapshot: TakeSnapshot) -> Snapshot:
        return take_snapshot(state=False)

    @property
    def first(self) -> Snapshot:  # type: ignore[override]
        return self._store.get(self._kept[0])

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        return run_reverse(self._new_pass(run, self._on_the_device(run, final), final), final.weights, objective)

    def _on_the_device(self, run: Run, final: Snapshot) -> Mapping[int, Snapshot]:
        return _OnTheDevice(run, self._store, {**self._kept, len(run.steps): Receipt(final)})

    def saved(self) -> dict[str, Any]:
        return {"kept": {index: tuple(self._store.get(kept)) for index, kept in self._kept.items()}}

    def resume(self, saved: dict[str, Any]) -> None:
        self._kept = {index: self._store.put(Snapshot(*parts)) for index, parts in saved["kept"].items()}

    def close(self) -> None:
        if self._fit_info.weight_bytes * len(self._kept) > _MOST_BYTES_AFTER_FIT:
            self._kept = {index: kept for index, kept in self._kept.items() if index == 0}
        self._kept = {index: Receipt(self._store.get(kept)) for index, kept in self._kept.items()}
        self._store.close()


class _OnTheDevice(Mapping[int, Snapshot]):
    """The waypoints by step index, moved to the model's device on demand. At most two are held there at a time."""

    def __init__(self, run: Run, store: Store, kept: dict[int, Receipt]) -> None:
        self._run, self._store, self._kept = run, store, kept
        self._loaded: dict[int, Snapshot] = {}

    def __getitem__(self, index: int) -> Snapshot:
        if index not in self._loaded:
            if len(self._loaded) == 2:
                del self._loaded[max(self._loaded, key=lambda other: (other < index, other))]
            weights, state, buffers = self._store.get(self._kept[index])
            self._loaded[index] = Snapshot(self._run.placed(weights), state, buffers)
        return self._loaded[index]

    def __contains__(self, index: object) -> bool:
        return index in self._kept

    def __iter__(self) -> Iterator[int]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)
