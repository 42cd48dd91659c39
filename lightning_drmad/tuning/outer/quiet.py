"""Keeps many fits in a row from flooding the terminal, or the memory."""

from __future__ import annotations

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning_drmad.adapter.trainers import without_banners
from lightning_drmad.patches import shadowed

_WARNING_GIST = 24  # characters; the rest of a repeated warning often differs only in its numbers


@contextmanager
def quiet() -> Iterator[None]:
    """No banner for each fit, and each warning once."""
    shown: set[tuple[type, str, str]] = set()
    show = warnings.showwarning

    def show_once(message: Warning | str, category: type[Warning], filename: str, *rest: Any) -> None:
        gist = (category, filename, str(message)[:_WARNING_GIST])
        if gist not in shown:
            shown.add(gist)
            show(message, category, filename, *rest)

    with shadowed(warnings, "showwarning", show_once), without_banners():
        yield


@contextmanager
def cheap_collections() -> Iterator[None]:
    """A used Trainer is a reference cycle that holds optimizer state and data, so each fit is followed by a collection.

    Setting aside what exists already makes that take milliseconds.
    """
    ours = gc.get_freeze_count() == 0
    if ours:
        gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()
