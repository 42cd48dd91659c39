"""Derivatives by the values that autograd cannot follow, from differences of ordinary gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from lightning_drmad.base.tensors import dots, zeros_for_none
from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.kinds.effects import Effects

#: Shifts, as fractions of a kind's pace, that are as short as the rounding of each precision allows.
_SHORTEST_SHIFTS = {torch.float64: 2e-7, torch.float32: 2e-2}
# GPU kernels do not repeat bit for bit. A change below this share of the measure, for each unit of shift, may be only
# their noise. It counts if it is so many times what a plain repeat changes, and what the last bit does.
_CLEAR_CHANGE, _ABOVE_NOISE = 0.05, 8


@torch.no_grad()
def by_differences(effects: Effects, measure: Callable[[], Tensor], shift: float | None = None) -> dict[str, Tensor]:
    """Return the derivative of `measure().sum()` by each value that needs a difference, by key, unless it has none.

    `measure` must make the same random draws each time. The more terms it gives, the better noise can be told from an
    effect. A longer `shift` than the default is less exact, but also sees the effect of a number that is rounded or
    used as a threshold.
    """
    found: dict[str, Tensor] = {}
    if not effects.differenced:
        return found
    size = float((here := measure()).norm())
    noise = cache(lambda: max(float((measure() - here).norm()), torch.finfo(here.dtype).eps * size))
    for key, value in effects.differenced.items():
        kind, before = effects.declared[owner_of(key)], value.clone()
        share, upper = shift or _SHORTEST_SHIFTS[value.dtype], kind.bounds[1]
        length = kind.pace.lr * share
        value += -length if upper is not None and value + length > upper else length
        try:
            change, moved = measure() - here, value - before
        finally:
            value.copy_(before)
        effect = float(change.norm())
        if effect and not (effect < _CLEAR_CHANGE * share * size and effect < _ABOVE_NOISE * noise()):
            found[key] = change.sum().to(value) / moved
    return found


@torch.enable_grad()
def slope_along(loss: Callable[[], Tensor], parameters: Sequence[Tensor], direction: Sequence[Tensor]) -> Tensor:
    """Return the product of the loss's gradient with `direction`, as a term for each tensor."""
    return dots(zeros_for_none(torch.autograd.grad(loss(), parameters, allow_unused=True), parameters), direction)
