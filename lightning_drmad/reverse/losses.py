"""Compares replayed losses with recorded ones, in bulk so that a device is not stalled at every step."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_drmad.reverse.run import Run


class LossAudit:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._pending: list[tuple[int, float, Tensor]] = []

    def note(self, index: int, replayed: list[Tensor]) -> None:
        if self._run.tolerance is not None:
            recorded = self._run.steps[index].losses
            self._pending += [(index, old, new.reshape(())) for old, new in zip(recorded, replayed)]

    def settle(self) -> None:
        """Raise, on every rank, if any noted loss was not reproduced."""
        if self._run.tolerance is None:
            return
        pending, self._pending = self._pending, []
        replayed = torch.stack([new for _, _, new in pending]).tolist() if pending else []
        # A loss that has fallen to nearly zero is compared on the scale it started at.
        floor = 1e-3 * self._run.tolerance * next((abs(s.losses[0]) for s in self._run.steps if s.losses), 0.0)
        with self._run.ranks.together():
            for (index, old, _), new in zip(pending, replayed):
                if not math.isclose(old, new, rel_tol=self._run.tolerance, abs_tol=floor):
                    raise self._run.replay.mismatch(index, new, old)
