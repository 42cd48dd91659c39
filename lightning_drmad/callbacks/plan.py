"""What an outer loop asks of one fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, Protocol

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.replay.validation_data import NONE_HELD_OUT, HeldOut
from lightning_drmad.reverse.method import Reverse
from lightning_drmad.training.randomness import RandomState


class Watcher(Protocol):
    def at_setup(self, fit: Fit) -> None: ...

    def at_start(self, fit: Fit) -> None:
        """The optimizer exists, and no step has been taken."""


@dataclass(frozen=True)
class FitPlan:
    """The defaults are those of a fit that the user runs."""

    #: Take a hypergradient; move the values as `Online` does; only train; or train until the fingerprint is known.
    purpose: Literal["reverse", "scout", "train", "probe"] = "reverse"
    #: Set for every fit of an outer loop. Restored after `setup`, which may draw the first time only.
    random_at_start: RandomState | None = None
    held_out: HeldOut = NONE_HELD_OUT
    takes_fingerprint: bool = False
    #: In place of the callback's own.
    reverse: Reverse | None = None
    #: What an earlier self-check of the same set-up found, which then need not run again.
    replays_bitwise: bool | None = None
    watcher: Watcher | None = None

    @property
    def repeats(self) -> bool:
        return self.random_at_start is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"watcher": None}  # a spawned process changes nothing that the next fit starts from
