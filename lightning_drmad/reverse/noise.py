"""Estimates the growth of the adjoint that the batches' noise causes, and that strides average away."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_drmad.reverse.vectors import norm

_MOST_NOISE = 3.0  # about the logarithm of the factor by which the noise grows the adjoint's square
_FADED = 0.05  # of the adjoint's first norm; below it, growth hardly reaches the result


class NoiseWatch:
    """`measure` may be part of a compiled step, so it only writes to `norms`."""

    def __init__(self, like: Tensor) -> None:
        self.norms = [like.new_zeros(()), like.new_zeros(())]
        self._total = like.new_zeros(())
        self._faded: Tensor | None = None

    def measure(self, by_weights: list[Tensor], change: list[Tensor]) -> None:
        for kept, vector in zip(self.norms, (by_weights, change)):
            kept.copy_(norm(vector))

    def note(self, span: int) -> None:
        """Each real step has a batch of its own, so their parts of a stride's change add up in squares."""
        adjoint, change = self.norms
        if self._faded is None:
            self._faded = _FADED * adjoint
        share = change / torch.maximum(adjoint, self._faded)
        self._total.addcmul_(share, share, value=1 / span)

    def is_loud(self) -> bool:
        return bool(self._total > _MOST_NOISE)
