"""Whether the monitored value is to be lowered or raised."""

from __future__ import annotations

from typing import Literal

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.errors import DrMADError

Mode = Literal["min", "max"]


def checked_mode(mode: str | None) -> Mode | None:
    if mode not in ("min", "max", None):
        raise DrMADError(f"mode must be 'min' or 'max'; got {mode!r}.")
    return mode  # type: ignore[return-value]


def mode_of(fit: Fit, monitor: str, given: Mode | None) -> Mode:
    """The user's choice; otherwise "max" if any callback or scheduler of the Trainer's maximises the monitor."""
    maximiser = fit.maximiser_of(monitor)
    if given == "min" and maximiser:
        raise DrMADError(f"mode is 'min', but the Trainer's {maximiser} maximises {monitor!r}. Make the two agree.")
    return given or ("max" if maximiser else "min")


def sign_of(mode: str) -> int:
    """What turns the monitored value into a loss."""
    return -1 if mode == "max" else 1
