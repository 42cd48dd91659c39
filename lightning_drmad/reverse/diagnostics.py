"""How a reverse pass went, and whether to trust it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_drmad.reverse.run import Run
from lightning_drmad.tensors import norm

_SAMPLE_INTERVAL = 8
_EXPLOSIVE_GROWTH = 100.0


@dataclass(frozen=True)
class Diagnostics:
    """What one hypergradient cost and how far to trust it.

    Attributes:
        training_steps: Optimizer steps in the fit.
        reverse_steps: Hessian-vector products taken on the way back.
        adjoint_growth: The largest norm of the derivative by the weights on the way back, over its norm at the end.
        warnings: Reasons not to trust the hypergradient, in plain words. Empty if none was found.
    """

    training_steps: int
    reverse_steps: int
    adjoint_growth: float
    warnings: tuple[str, ...]


class GrowthWatch:
    """Watches the adjoint loop without waiting for the device."""

    def __init__(self, run: Run, by_weights: list[Tensor]) -> None:
        self._run = run
        self._by_weights = by_weights
        self._count = 0
        self._first = norm(by_weights)
        self._growth = torch.ones_like(self._first)

    def note(self) -> None:
        self._count += 1
        if self._count % _SAMPLE_INTERVAL == 0:
            self._sample()

    def _sample(self) -> None:
        self._growth = torch.fmax(self._growth, norm(self._by_weights) / self._first)

    def diagnostics(self, messages: list[str]) -> Diagnostics:
        self._sample()
        growth = float(self._growth)
        warnings = list(messages)
        if growth > _EXPLOSIVE_GROWTH:
            warnings.append(
                f"The derivative grew {growth:.3g}-fold on the way back: training is so sensitive to small changes "
                "that this hypergradient says little about larger ones. Lower the learning rate."
            )
        return Diagnostics(len(self._run.steps), self._count, growth, tuple(warnings))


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
