"""The update for penalties: a level for each tensor, and a deviation for each of its values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

_BETAS = (0.5, 0.9)  # there are only tens of steps to remember
_VOTE = 0.4  # the power of its mass by which a value votes on the level
_LONGEST = 1.5  # normalised step
_WEAK_AGREEMENT = 0.05  # below this, a level's step shrinks with the evidence


class TwoLevel(torch.optim.Optimizer):
    """The level moves quickly on what a tensor's weights agree on. A deviation needs repeated evidence to last.

    Args:
        params: The values.
        lr: About how far a level moves in one step.
        deviation_lr: The same for a value against the rest of its tensor.
        shrinkage: The fraction of each deviation's change since the start that a step takes back.
    """

    def __init__(self, params: ParamsT, lr: float = 0.9, deviation_lr: float = 0.3, shrinkage: float = 0.12) -> None:
        super().__init__(params, {"lr": lr, "deviation_lr": deviation_lr, "shrinkage": shrinkage})

    @torch.no_grad()
    def step(self, closure: Any = None, *, masses: Mapping[Tensor, Tensor] | None = None) -> Any:
        """A value's hypergradient is a sum over its weights, and its mass is the sum of those terms' sizes."""
        for group in self.param_groups:
            for value in (value for value in group["params"] if value.grad is not None):
                gradient = value.grad.double()
                mass = masses[value].double() if masses else gradient.abs()
                if mass.any():
                    self._move(value, gradient, mass, group)

    def _move(self, value: Tensor, gradient: Tensor, mass: Tensor, group: dict[str, Any]) -> None:
        state = self.state[value]
        if not state:
            state.update(count=0, start=value.clone(), level=0.0, level_square=0.0, mean=torch.zeros_like(value))
        state["count"] += 1
        first, second = (1 - beta ** state["count"] for beta in _BETAS)

        # From −1 to 1. Flattened votes keep a few heavily penalised neurons from dragging the rest.
        votes = mass**_VOTE
        agreement = float((votes * (gradient / mass).nan_to_num(0, 0, 0)).sum() / votes.sum())
        state["level"] += (1 - _BETAS[0]) * (agreement - state["level"])
        state["level_square"] += (1 - _BETAS[1]) * (agreement**2 - state["level_square"])
        level = state["level"] / first / (math.sqrt(state["level_square"] / second) + _WEAK_AGREEMENT)

        apart = gradient - gradient.mean()
        state["mean"].lerp_((apart / apart.square().mean().sqrt()).nan_to_num(0, 0, 0).to(value), 1 - _BETAS[0])
        deviation = group["deviation_lr"] * (state["mean"] / first).clamp(-_LONGEST, _LONGEST)
        deviation += group["shrinkage"] * (value - state["start"])
        value -= deviation - deviation.mean() + group["lr"] * max(-_LONGEST, min(level, _LONGEST))
