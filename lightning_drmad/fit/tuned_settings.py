"""Puts tuned settings, such as the learning rate, into the optimizer for just as long as they are needed.

Between steps the optimizer holds the user's own numbers, so schedulers and checkpoints never see a tuned one.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any, ClassVar

from lightning_utilities.core.apply_func import apply_to_collection
from torch.optim import Optimizer

from lightning_drmad.kinds.kind import key_for


def configured(group: Mapping[str, Any], name: str) -> float:
    """The number that the user's config has for one setting of a parameter group, before any schedule."""
    return float(group.get(f"max_{name}", group.get(f"initial_{name}", group[name])))


def own_settings(optimizers: Sequence[Optimizer], names: list[str]) -> dict[str, float]:
    """The highest `configured` number of any group, for each setting. Each optimizer's rate has a key of its own."""
    found: dict[str, float] = {}
    for (number, optimizer), name in product(enumerate(optimizers), names):
        key = key_for(name, number) if name == "lr" else name
        found[key] = max(found.get(key, 0.0), *(configured(group, name) for group in optimizer.param_groups))
    return found


@contextmanager
def multiplied(optimizer: Optimizer, factors: Mapping[str, list[float]], *, for_user: bool = False) -> Iterator[None]:
    """A context in which each named setting of every group is multiplied by that group's factor.

    With `for_user`, the user's code runs inside and may change a setting. A number that it sets outright becomes its
    own. One that it computes from the tuned number has the factor taken out again.
    """
    groups = optimizer.param_groups
    places = [(group, name, group[name], factor) for name in factors for group, factor in zip(groups, factors[name])]
    shown = [own * factor for _, _, own, factor in places]
    shown = [_Tuned(number) if for_user and isinstance(number, float) else number for number in shown]
    for (group, name, _, _), number in zip(places, shown):
        group[name] = number
    try:
        yield
    finally:
        for (group, name, own, factor), number in zip(places, shown):
            if group[name] is number or not for_user:
                group[name] = own
            elif isinstance(group[name], _Tuned):
                group[name] = float(group[name]) / factor


def with_plain_floats(checkpoint: dict[str, Any]) -> None:
    """Replace the tuned numbers that the user's code has kept, which `weights_only=True` would refuse to load."""
    for key in checkpoint.keys() - {"state_dict"} if _Tuned.alive else ():
        found: list[float] = []
        plain = apply_to_collection(checkpoint[key], _Tuned, partial(_noted, found), allow_frozen=True)
        checkpoint[key] = plain if found else checkpoint[key]


def _noted(found: list[float], number: float) -> float:
    found.append(number)
    return float(number)


def _staying_tuned(operation: Callable[[float, Any], Any]) -> Callable[[float, Any], Any]:
    def method(self: float, other: Any) -> Any:
        return NotImplemented if (number := operation(self, other)) is NotImplemented else _Tuned(number)

    return method


class _Tuned(float):
    """A tuned setting, or a number that was computed from one."""

    alive: ClassVar[weakref.WeakValueDictionary[int, _Tuned]] = weakref.WeakValueDictionary()

    def __init__(self, _: float) -> None:
        self.alive[id(self)] = self

    __add__ = __radd__ = _staying_tuned(float.__add__)
    __mul__ = __rmul__ = _staying_tuned(float.__mul__)
    __sub__, __truediv__ = _staying_tuned(float.__sub__), _staying_tuned(float.__truediv__)

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)
