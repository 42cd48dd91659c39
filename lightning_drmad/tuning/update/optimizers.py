"""Meta-optimizers."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lightning_drmad.errors import DrMADError

_BETAS = (0.5, 0.9)  # there are only tens of steps to remember
_EPS = 1e-12  # hypergradients are tiny
_MOST_GROWTH = 100.0
_LARGEST = 1e15  # its square fits in float32


class MetaAdam(torch.optim.Optimizer):
    """The default meta-optimizer: Adam with a short memory, which shares strength within each tensor.

    Args:
        params: The values.
        lr: About how far a value moves in one step.
        shrinkage: Before each step, every value's change since the start is drawn towards its tensor's mean change
            by this fraction. What a whole layer agrees on adds up; what one neuron says must be repeated to last.
        shared_scale: Normalise by one second moment for each tensor, so that weak evidence moves a value little.
    """

    def __init__(self, params: ParamsT, lr: float = 1.0, shrinkage: float = 0.1, shared_scale: bool = False) -> None:
        if lr < 0 or not 0 <= shrinkage <= 1:
            raise DrMADError(f"lr must not be negative, and shrinkage must be from 0 to 1; got {lr} and {shrinkage}.")
        super().__init__(params, {"lr": lr, "shrinkage": shrinkage, "shared_scale": shared_scale})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for value in (value for value in group["params"] if value.grad is not None):
                state = self.state[value]
                if not state:
                    state.update(count=0, start=value.clone(), mean=torch.zeros_like(value), square=0 * value)
                state["count"] += 1
                gradient = _clipped(value.grad, state["square"])
                square = gradient.square()
                state["mean"].lerp_(gradient, 1 - _BETAS[0])
                state["square"].lerp_(square.mean() if group["shared_scale"] else square, 1 - _BETAS[1])
                mean, square = (
                    state[name] / (1 - beta ** state["count"]) for name, beta in zip(("mean", "square"), _BETAS)
                )
                change = value - state["start"]
                value -= group["shrinkage"] * (change - change.mean()) + group["lr"] * mean / (square.sqrt() + _EPS)


def _clipped(gradient: Tensor, past_squares: Tensor) -> Tensor:
    """One chaotic fit can give a hypergradient so large that the second moment would never forget it."""
    usual = float(past_squares.double().sum().sqrt())
    limit, length = _MOST_GROWTH * usual or _LARGEST, float(gradient.double().norm())
    return gradient if length <= limit else gradient * (limit / length)


class SignDescent(torch.optim.Optimizer):
    """The DrMAD authors' meta-update: every value moves by `lr` against the sign of its hypergradient."""

    def __init__(self, params: ParamsT, lr: float = 0.07) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for value in group["params"]:
                if value.grad is not None:
                    value.sub_(value.grad.sign(), alpha=group["lr"])
