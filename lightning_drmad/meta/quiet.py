"""Contexts that keep a long series of fits from flooding the terminal or filling the memory."""

from __future__ import annotations

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning_drmad.adapter.trainers import without_banners
from lightning_drmad.base.patches import shadowed

_WARNING_GIST = 24  # characters; the rest of a repeated warning often differs only in its numbers


@contextmanager
def quiet() -> Iterator[None]:
    """A context that hides the banner that Lightning prints for each fit, and shows each warning only once."""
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
    """A context in which garbage collection is fast, because it skips the objects that exist already.

    A used Trainer is a reference cycle that holds optimizer state and data, so the jobs collect between fits.
    """
    ours = gc.get_freeze_count() == 0
    if ours:
        gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()
