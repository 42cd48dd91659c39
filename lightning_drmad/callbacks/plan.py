"""What an outer loop asks of one fit."""

from __future__ import annotations

from dataclasses import dataclass

from lightning_drmad.reverse.method import Reverse
from lightning_drmad.training.randomness import RandomState


@dataclass(frozen=True)
class FitPlan:
    """The defaults are those of a fit that the user runs."""

    #: Restored after `setup`, which may draw from the random stream the first time only.
    random_at_start: RandomState | None = None
    #: The fraction of validation examples that the hypergradient must not see.
    held_out: float = 0.0
    #: In place of the callback's own.
    reverse: Reverse | None = None
    #: What an earlier self-check of the same set-up found, which then need not run again.
    replays_bitwise: bool | None = None
