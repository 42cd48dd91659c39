"""Temporary attributes, for what a library offers no hook for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ABSENT = object()


@contextmanager
def shadowed(target: object, name: str, replacement: Any) -> Iterator[None]:
    """Set an attribute on one instance, and put back exactly what was there."""
    previous = vars(target).get(name, _ABSENT)
    vars(target)[name] = replacement
    try:
        yield
    finally:
        if previous is _ABSENT:
            vars(target).pop(name, None)
        else:
            vars(target)[name] = previous
