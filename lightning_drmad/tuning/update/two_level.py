"""The update for penalties: a level for each tensor, and a deviation for each of its values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lightning_drmad.hyperparameters.kind import Hyperparameter
from lightning_drmad.tuning.update.optimizers import MetaAdam

_BETAS = (0.5, 0.9)  # there are only tens of steps to remember


def agreed_step(state: dict[str, Any], agreement: float, weak_agreement: float = 0.0, longest: float = 2.0) -> float:
    """Adam's normalised step for one number. It updates `state`."""
    state["count"] = state.get("count", 0) + 1
    first, second = (1 - beta ** state["count"] for beta in _BETAS)
    for name, beta, new in zip(("level", "level_square"), _BETAS, (agreement, agreement**2)):
        state[name] = state.get(name, 0.0) + (1 - beta) * (new - state.get(name, 0.0))
    step = state["level"] / first / (math.sqrt(state["level_square"] / second) + weak_agreement or 1.0)
    return max(-longest, min(step, longest))


class TwoLevel(torch.optim.Optimizer):
    """The level moves quickly on what a tensor's weights agree on. A deviation needs repeated evidence to last.

    Args:
        params: The values.
        lr: About how far a level moves in one step.
        deviation_lr: The same for a value against the rest of its tensor.
        shrinkage: The fraction of each deviation's change since the start that a step takes back.
        vote: The power of its mass by which a value votes on the level. Below 1, a few heavily penalised neurons
            cannot drag the rest.
        longest: The limit of a normalised step.
        weak_agreement: Below this agreement, a level's step shrinks with the evidence.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        lr: float,
        deviation_lr: float,
        shrinkage: float,
        vote: float,
        longest: float,
        weak_agreement: float,
    ) -> None:
        rates = {"lr": lr, "deviation_lr": deviation_lr, "shrinkage": shrinkage}
        super().__init__(params, rates | {"vote": vote, "longest": longest, "weak_agreement": weak_agreement})

    @torch.no_grad()
    def step(self, closure: Any = None, *, masses: Mapping[Tensor, Tensor] | None = None) -> Any:
        """A value's hypergradient is a sum over its weights, and its mass is the sum of those terms' sizes."""
        for group in self.param_groups:
            for value in (value for value in group["params"] if value.grad is not None):
                gradient = value.grad.double()
                mass = masses[value].double() if masses else gradient.abs()
                if mass.any():
                    self._move(value, gradient, mass, group)

    def shrink_towards(self, value: Tensor, start: Tensor) -> None:
        """Before the first step: by default, deviations shrink towards where `value` stands."""
        self.state[value].update(start=start.to(value, copy=True), mean=torch.zeros_like(value))

    def _move(self, value: Tensor, gradient: Tensor, mass: Tensor, group: dict[str, Any]) -> None:
        state = self.state[value]
        if not state:
            self.shrink_towards(value, value)

        votes, longest = mass ** group["vote"], group["longest"]
        agreement = float((votes * (gradient / mass).nan_to_num(0, 0, 0)).sum() / votes.sum())  # from −1 to 1
        level = agreed_step(state, agreement, group["weak_agreement"], longest)

        apart = gradient - gradient.mean()
        state["mean"].lerp_((apart / apart.square().mean().sqrt()).nan_to_num(0, 0, 0).to(value), 1 - _BETAS[0])
        deviation = group["deviation_lr"] * (state["mean"] / (1 - _BETAS[0] ** state["count"])).clamp(-longest, longest)
        deviation += group["shrinkage"] * (value - state["start"])
        value -= deviation - deviation.mean() + group["lr"] * level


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
    optimizer = TwoLevel([moved], **two_level) if kind.two_level else MetaAdam([moved], *kind.pace)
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
