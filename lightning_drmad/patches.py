"""Temporary attributes, for what a library offers no hook for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ABSENT = object()


@contextmanager
def shadowed(target: object, name: str, replacement: Any) -> Iterator[None]:
    """A context in which one object, class or module has `replacement` as an attribute of its own.

    It goes round an instance's `__setattr__`, and afterwards puts back exactly what was there.
    """
    previous = vars(target).get(name, _ABSENT)
    _assign(target, name, replacement)
    try:
        yield
    finally:
        _assign(target, name, previous)


def _assign(target: object, name: str, value: Any) -> None:
    if isinstance(target, type) and value is _ABSENT:
        delattr(target, name)
    elif isinstance(target, type):
        setattr(target, name, value)
    elif value is _ABSENT:
        vars(target).pop(name, None)
    else:
        vars(target)[name] = value
