"""Chooses what each later fit of a budget changes: one group of the best values so far, up or down."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.kinds.declarations import Declarations, owner_of, within_bounds
from lightning_drmad.kinds.kind import switched_on


class Shift(NamedTuple):
    """A change of θ, for one optimizer's key or for all the keys of a declaration."""

    name: str
    by: float


def next_shift(
    declared: Declarations, values: Mapping[str, Tensor], tried: Sequence[tuple[Shift, bool]]
) -> Shift | None:
    """The shift after those that were `tried`, each with whether it won; None if nothing can move.

    The groups take turns, and a rate, which matters most, gets two. A winner goes on the same way. A loser turns round,
    and halves its stride if the way back is known to be worse too.
    """
    rates = [key for key in values if owner_of(key) in declared.multiplying("lr") for _ in range(2)]
    turns = [*declared.on_step, *rates, *(x for x in declared if x not in (*declared.on_step, *rates))]
    turns = [name for name in turns if declared[owner_of(name)].stride and _keys(declared, values, name)]
    start = len(tried) % len(turns) if turns else 0
    for name in turns[start:] + turns[:start]:
        own = [each for each in tried if each[0].name == name]
        by = declared[owner_of(name)].stride
        if own:
            (_, last), has_won = own[-1]
            by = last if has_won else -last / (2 if own[1:] else 1)
        for shift in (Shift(name, by), Shift(name, -by)):  # a bound may be in the way
            if any(not torch.allclose(x, values[key]) for key, x in shifted(declared, values, shift).items()):
                return shift
    return None


def shifted(declared: Declarations, values: Mapping[str, Tensor], shift: Shift) -> dict[str, Tensor]:
    bounds, moved = declared[owner_of(shift.name)].bounds, dict(values)
    for key in _keys(declared, values, shift.name):
        moved[key] = within_bounds(values[key] + shift.by, bounds).where(switched_on(values[key]), values[key])
    return moved


def _keys(declared: Declarations, values: Mapping[str, Tensor], name: str) -> list[str]:
    keys = [name] if owner_of(name) in declared.on_optimizer else [key for key in values if owner_of(key) == name]
    return [key for key in keys if key in values and switched_on(values[key]).any()]
