"""The default update: each tensor of values moves as suits its kind."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.hyperparameters.penalties import Penalty
from lightning_drmad.update.optimizers import MetaAdam
from lightning_drmad.update.two_level import TwoLevel


def step_by_kind(
    kind: Hyperparameter,
    value: Tensor,
    gradient: Tensor,
    state: dict[str, Any] | None,
    two_level: Mapping[str, float],
    *,
    pace: float = 1.0,
    mass: Tensor | None = None,
    start: Tensor | None = None,
) -> tuple[Tensor, dict[str, Any]]:
    """The moved value and the state for the next step. Penalties take `two_level`'s settings; others, `pace`."""
    moved = value.detach().clone()
    optimizer = TwoLevel([moved], **two_level) if isinstance(kind, Penalty) else MetaAdam([moved], *kind.pace)
    if state is not None:
        optimizer.load_state_dict(state)
    elif start is not None and isinstance(optimizer, TwoLevel):
        optimizer.shrink_towards(moved, start)
    moved.grad = gradient.to(moved, copy=True)
    if isinstance(optimizer, TwoLevel):
        optimizer.param_groups[0].update(two_level)
        optimizer.step(masses=None if mass is None else {moved: mass})
    else:
        optimizer.param_groups[0]["lr"] = pace * kind.pace.lr
        optimizer.step()
    return moved.detach(), optimizer.state_dict()
