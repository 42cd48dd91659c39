"""Temporary attributes, for what a library offers no hook for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

#: An object, the name of an attribute, and what to put there.
Patch = tuple[object, str, Any]

_ABSENT = object()


def shadowed(target: object, name: str, replacement: Any) -> AbstractContextManager[None]:
    """A context in which one object, class or module has `replacement` as an attribute of its own.

    It goes round an instance's `__setattr__`, and afterwards puts back exactly what was there.
    """
    return all_shadowed([(target, name, replacement)])


@contextmanager
def all_shadowed(patches: Iterable[Patch]) -> Iterator[None]:
    """As `shadowed`, for several attributes at once."""
    originals: list[Patch] = []
    try:
        for target, name, replacement in patches:
            previous = vars(target).get(name, _ABSENT)
            _assign(target, name, replacement)
            originals.append((target, name, previous))
        yield
    finally:
        for original in reversed(originals):
            _assign(*original)


def _assign(target: object, name: str, value: Any) -> None:
    if isinstance(target, type) and value is _ABSENT:
        delattr(target, name)
    elif isinstance(target, type):
        setattr(target, name, value)
    elif value is _ABSENT:
        vars(target).pop(name, None)
    else:
        vars(target)[name] = value


def nothing(*_: Any, **__: Any) -> None:
    """Stands in for a function that must have no effect."""
