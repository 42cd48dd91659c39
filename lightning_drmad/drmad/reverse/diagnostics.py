"""The diagnostics of a reverse pass, and the checks on the adjoint's growth and on the replayed losses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.drmad.reverse.run import Run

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


class GrowthMonitor:
    """Tracks how far the adjoint's norm grows during a reverse pass, and warns if it explodes.

    It holds the list that the loop updates in place. The growth stays a tensor until the end, so that no sample waits
    for the device.
    """

    def __init__(self, run: Run, by_weights: list[Tensor]) -> None:
        self._run = run
        self._by_weights = by_weights
        self._count = 0
        self._first = get_total_norm(by_weights)
        self._growth = torch.ones_like(self._first)

    def note(self) -> None:
        """Count one point of the reverse pass, and sample the adjoint's norm at every few."""
        self._count += 1
        if self._count % _SAMPLE_INTERVAL == 0:
            self._sample()

    def _sample(self) -> None:
        self._growth = torch.fmax(self._growth, get_total_norm(self._by_weights) / self._first)

    def diagnostics(self, messages: list[str]) -> Diagnostics:
        """Return the finished pass's diagnostics, with `messages` and any warning about the growth."""
        self._sample()
        growth = float(self._growth)
        warnings = list(messages)
        if growth > _EXPLOSIVE_GROWTH:
            warnings.append(
                f"Training is so sensitive to small changes that it amplifies them {growth:.3g}-fold, so this "
                "hypergradient says little about larger changes to the hyperparameters. Lower the learning rate."
            )
        return Diagnostics(len(self._run.steps), self._count, growth, tuple(warnings))


class LossAudit:
    """Checks that replayed steps give the losses that training recorded.

    Losses are queued by `note` and compared together by `settle`, because reading each one would wait for the device.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._pending: list[tuple[int, float, Tensor]] = []

    def note(self, index: int, replayed: list[Tensor]) -> None:
        """Queue the replayed losses of step `index` for comparison."""
        if self._run.tolerance is not None:
            recorded = self._run.steps[index].losses
            self._pending += [(index, old, new.reshape(())) for old, new in zip(recorded, replayed)]

    def settle(self) -> None:
        """Compare the queued losses with the record. If any differs, raise an error on every rank."""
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
