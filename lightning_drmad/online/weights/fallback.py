"""Keeps the best of a few earlier averages of the weights, for a fit that a raised learning rate may overfit.

A raised rate runs through the user's whole fit in fewer steps, and then goes on. The first average is taken where the
user's own rate would have ended, and another is tried each time that the steps have doubled.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_drmad.base.shelf import Shelf
from lightning_drmad.online.paired_comparison import Scores, is_better


@dataclass(frozen=True)
class FallbackState:
    """What a checkpoint holds of the fallback.

    Attributes:
        tensors: The kept average by name, which is from the step `kept_at` and got these `scores`.
        due: The step of the next try, or None if there will be none.
    """

    tensors: dict[str, Tensor] | None = None
    kept_at: int = 0
    scores: Scores = ()
    due: int | None = None


class Fallback:
    """`names` is empty until it keeps an average. Training never goes back to that; only the finished model may."""

    def __init__(self, state: FallbackState) -> None:
        self._state = replace(state, tensors=None)
        self.names, self._shelf = list(state.tensors or ()), Shelf((state.tensors or {}).values())

    @property
    def kept_at(self) -> int:
        return self._state.kept_at

    @property
    def is_planned(self) -> bool:
        return self._state.due is not None

    def is_due(self, step: int) -> bool:
        return self._state.due is not None and step >= self._state.due

    def commit(self, step: int, means: Mapping[str, Tensor], scores: Scores | None) -> None:
        """Keep these `means` if they are the first, or have scored better. `scores` is None if they were not tried."""
        self._state = replace(self._state, due=2 * step)
        if scores is not None and (not self.names or is_better(scores, self._state.scores)):
            self.names, self._shelf = list(means), Shelf(means.values())
            self._state = replace(self._state, kept_at=step, scores=scores)

    @torch.no_grad()
    def load(self, tensors: Mapping[str, Tensor]) -> None:
        """Overwrite the model's `tensors` with the kept average."""
        for name, kept in zip(self.names, self._shelf):
            tensors[name].copy_(kept)

    @property
    def state(self) -> FallbackState:
        return replace(self._state, tensors=dict(zip(self.names, self._shelf.saved())))
