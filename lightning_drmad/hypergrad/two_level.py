"""The two-level update for penalties, and the class that gives each kind of hyperparameter its default update.

The update treats a tensor of log-strengths as its mean, the *level*, plus a *deviation* for each value. A value's
hypergradient is a sum of terms, one for each weight under it, and its *mass* is the sum of their absolute values.
The tensor's *agreement* is a weighted mean of hypergradient over mass: ±1 if all terms have one sign, and 0 if they
cancel. The level follows the agreement.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lightning_drmad.hypergrad.optimizers import MetaAdam
from lightning_drmad.kinds.kind import Hyperparameter, switched_on

_BETAS = (0.5, 0.9)  # there are only tens of steps to remember


def scalar_adam(state: dict[str, Any], agreement: float, weak_agreement: float = 0.0, longest: float = 2.0) -> float:
    """Adam's normalised step for one number whose gradient is `agreement`. The moments in `state` are updated in place.

    `weak_agreement` plays the part of Adam's epsilon, and the step is clipped to `longest` either way.
    """
    state["count"] = state.get("count", 0) + 1
    first, second = (1 - beta ** state["count"] for beta in _BETAS)
    for name, beta, new in zip(("level", "level_square"), _BETAS, (agreement, agreement**2)):
        state[name] = state.get(name, 0.0) + (1 - beta) * (new - state.get(name, 0.0))
    step = state["level"] / first / (math.sqrt(state["level_square"] / second) + weak_agreement or 1.0)
    return max(-longest, min(step, longest))


class TwoLevel(torch.optim.Optimizer):
    """The optimizer for penalties, which moves each tensor's level quickly and its deviations cautiously.

    The level follows what the tensor's hypergradients agree on. A deviation shrinks back unless later hypergradients
    keep supporting it.

    Args:
        params: The tensors of log-strengths.
        lr: About how far a level moves in one step.
        deviation_lr: About how far a deviation moves in one step.
        shrinkage: The fraction of each deviation's change since the start that a step takes back.
        vote: A value's weight in the agreement is its mass to this power. Below 1, a few heavily penalised neurons
            cannot drag the rest along.
        longest: The limit of a step, in units of `lr` or `deviation_lr`.
        weak_agreement: Below this agreement, the level's step shrinks in proportion to it.
        lean: The agreement at which a level rests. Above 0, it errs on the side of a stronger penalty.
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
        lean: float = 0.0,
    ) -> None:
        rates = {"lr": lr, "deviation_lr": deviation_lr, "shrinkage": shrinkage, "lean": lean}
        super().__init__(params, rates | {"vote": vote, "longest": longest, "weak_agreement": weak_agreement})

    @torch.no_grad()
    def step(self, closure: Any = None, *, masses: Mapping[Tensor, Tensor] | None = None) -> Any:
        """Update every tensor that has a `grad`. Without `masses`, a value's mass is its absolute hypergradient."""
        for group in self.param_groups:
            for value in (value for value in group["params"] if value.grad is not None):
                gradient = value.grad.double()
                mass = masses[value].double() if masses else gradient.abs()
                if mass.any():
                    self._move(value, gradient, mass, group)

    def shrink_towards(self, value: Tensor, start: Tensor) -> None:
        """Make `value`'s deviations shrink towards those of `start`, not its own. Call it before the first step."""
        self.state[value].update(start=start.to(value, copy=True), mean=torch.zeros_like(value))

    def _move(self, value: Tensor, gradient: Tensor, mass: Tensor, group: dict[str, Any]) -> None:
        state = self.state[value]
        if not state:
            self.shrink_towards(value, value)

        votes, longest = mass ** group["vote"], group["longest"]
        agreement = float((votes * (gradient / mass).nan_to_num(0, 0, 0)).sum() / votes.sum())  # from −1 to 1
        level = scalar_adam(state, agreement - group["lean"], group["weak_agreement"], longest)

        acts = switched_on(value)  # a value that is switched off stays so, and has no part in any mean
        centred = gradient - gradient[acts].mean()
        scaled = (centred / centred[acts].square().mean().sqrt()).nan_to_num(0, 0, 0)
        state["mean"].lerp_(scaled.to(value), 1 - _BETAS[0])
        deviation = group["deviation_lr"] * (state["mean"] / (1 - _BETAS[0] ** state["count"])).clamp(-longest, longest)
        deviation += group["shrinkage"] * (value - state["start"])
        value -= (deviation - deviation[acts].mean() + group["lr"] * level).where(acts, 0)


class DefaultUpdate:
    """`kind`'s default update for one tensor of values, which is now `value`.

    Penalties use `TwoLevel`, with the settings in `two_level`, and with `start` to shrink towards. Other kinds use
    `MetaAdam`. `saved` is what the method of that name returned, or None.
    """

    def __init__(
        self,
        kind: Hyperparameter,
        value: Tensor,
        two_level: Mapping[str, float],
        saved: dict[str, Any] | None,
        start: Tensor | None = None,
    ) -> None:
        self._kind, self._value = kind, value.detach().clone()
        values = [self._value]
        self._optimizer = TwoLevel(values, **two_level) if kind.two_level else MetaAdam(values, *kind.pace)
        if saved is not None:
            self._optimizer.load_state_dict(saved)
            self._optimizer.param_groups[0] = self._optimizer.defaults | self._optimizer.param_groups[0]
        elif start is not None and isinstance(self._optimizer, TwoLevel):
            self._optimizer.shrink_towards(self._value, start)

    def step(
        self, value: Tensor, gradient: Tensor, two_level: Mapping[str, float], pace: float, mass: Tensor | None = None
    ) -> Tensor:
        """Return `value` after one step. A penalty follows `two_level`; other kinds move at `pace` times their rate."""
        self._value.copy_(value.detach())
        self._value.grad = gradient.to(self._value, copy=True)
        if isinstance(self._optimizer, TwoLevel):
            self._optimizer.param_groups[0].update(two_level)
            self._optimizer.step(masses=None if mass is None else {self._value: mass})
        else:
            self._optimizer.param_groups[0]["lr"] = pace * self._kind.pace.lr
            self._optimizer.step()
        self._value.grad = None
        return self._value.clone()

    def saved(self) -> dict[str, Any]:
        return copy.deepcopy(self._optimizer.state_dict())  # later steps change the state in place
