"""A fixed number of stored weights, joined by straight lines."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.reverse.adjoint import run_reverse
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.method import FitInfo, ReversePass, TakeSnapshot, Trajectory
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.store import Kept, Store
from lightning_drmad.tensors import SMALL

# Later the candidates thin out, so that their number grows with the logarithm of the steps.
_EVERY_STEP_UNTIL = 128
_MOST_AFTER_THE_FIT = 2**26

NewPass = Callable[[Run, Mapping[int, Snapshot], Snapshot], ReversePass]


class Waypoints(Trajectory):
    """Keeps `count` sets of weights, the final one among them, without knowing how long training will last.

    They crowd towards the end, where the adjoint is still large, and less so towards the start, where the path bends.
    """

    stored_as = "Waypoints"
    _ANCHORS = 1  # the first so many are never dropped

    def __init__(self, count: int, new_pass: NewPass, fit_info: FitInfo, store: Store) -> None:
        self._count, self._new_pass, self._fit_info, self._store = count, new_pass, fit_info, store
        self._kept: dict[int, Kept] = {}
        self._lasting = None if fit_info.may_stop_early or fit_info.weight_bytes <= SMALL else self._survivors()

    def _survivors(self) -> set[int] | None:
        """Those that the planned fit will end with. A large model copies no others."""
        if self._fit_info.planned_steps == math.inf:
            return None
        steps: list[int] = []
        for index in filter(self.watches, range(int(self._fit_info.planned_steps))):
            steps = [step for step in steps if step != self._least_missed(steps, index)] + [index]
        return set(steps)

    def _least_missed(self, steps: list[int], index: int) -> int | None:
        if len(steps) < self._count - 1:
            return None
        place = [self._place(step, index) for step in (*steps, index)]
        return steps[min(range(self._ANCHORS, len(steps)), key=lambda i: place[i + 1] - place[i - 1])]

    def _place(self, step: int, index: int) -> float:
        """The scale on which waypoints are evenly spaced, when training is at `index`."""
        return 0.5 * math.log(step + index / 50) - math.log(index - step + 10)

    def watches(self, index: int) -> bool:
        spacing = 1 << (index // _EVERY_STEP_UNTIL).bit_length()
        to_go = self._fit_info.planned_steps - index
        near_the_end = 0 < to_go < 4 * spacing and to_go % (1 << (int(to_go) // 8).bit_length()) == 0
        return index == 0 or (self._count > 2 and (index % spacing == 0 or near_the_end))

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if self._lasting is not None and index not in self._lasting:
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
        return _OnTheDevice(run, self._store, {**self._kept, len(run.steps): Kept(final)})

    def saved(self) -> dict[str, Any]:
        return {"kept": {index: tuple(self._store.get(kept)) for index, kept in self._kept.items()}}

    def resume(self, saved: dict[str, Any]) -> None:
        self._kept = {index: self._store.put(Snapshot(*parts)) for index, parts in saved["kept"].items()}

    def close(self) -> None:
        if self._fit_info.weight_bytes * len(self._kept) > _MOST_AFTER_THE_FIT:
            self._kept = {index: kept for index, kept in self._kept.items() if index == 0}
        self._kept = {index: Kept(self._store.get(kept)) for index, kept in self._kept.items()}
        self._store.close()


class _OnTheDevice(Mapping[int, Snapshot]):
    """Only the two ends of one line are there at a time."""

    def __init__(self, run: Run, store: Store, kept: dict[int, Kept]) -> None:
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
