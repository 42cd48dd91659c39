"""The public meta-optimizers: torch optimizers that update hyperparameter values from their hypergradients."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lightning_drmad.base.errors import DrMADError

_BETAS = (0.5, 0.9)  # there are only tens of steps to remember
_EPS = 1e-12  # hypergradients are tiny
_MOST_GROWTH = 100.0  # a hypergradient is clipped to this multiple of the usual norm
_LARGEST = 1e15  # the limit while there is no usual norm; its square fits in float32


class MetaAdam(torch.optim.Optimizer):
    """Adam for hyperparameter values, with a short memory and with shrinkage towards each tensor's mean change.

    It is the default update for every kind of hyperparameter but the penalties. Pass it as `MetaTrainer`'s `optimizer`
    to choose its settings yourself, or use it in a loop of your own. Its betas are (0.5, 0.9), because a tuning has
    only tens of steps, and it clips a hypergradient that dwarfs the earlier ones. It keeps three more tensors for each
    tensor of values. `step` ignores a closure.

    Args:
        params: The tensors of values, or parameter groups of them.
        lr: About how far a value moves in one step.
        shrinkage: The fraction by which each step draws a value's change since the start towards its tensor's mean
            change. A change that the whole tensor shares adds up, while one value's own fades unless it is repeated.
        shared_scale: Normalise by one second moment for each tensor, so that a small hypergradient moves a value
            little.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, MetaAdam, MetaTrainer
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> tuner = MetaTrainer(
        ...     lambda: Trainer(max_steps=10, logger=False, enable_checkpointing=False),
        ...     DrMAD({"l2": L2()}),
        ...     steps=2,
        ...     optimizer=lambda values: MetaAdam(values, lr=0.5),
        ... )
        >>> result = tuner.fit(ToyModel(), ToyData())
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
    """`gradient`, with its norm limited to a multiple of the usual one.

    One chaotic fit can give a hypergradient so large that the second moment would never forget it.
    """
    usual = float(past_squares.double().sum().sqrt())
    limit, length = _MOST_GROWTH * usual or _LARGEST, float(gradient.double().norm())
    return gradient if length <= limit else gradient * (limit / length)


class SignDescent(torch.optim.Optimizer):
    """The DrMAD authors' update, which moves every value by `lr` against the sign of its hypergradient.

    Choose it to reproduce the paper. It keeps no state, and it cannot tell a large hypergradient from a negligible
    one. `step` ignores a closure.

    Args:
        params: The tensors of values, or parameter groups of them.
        lr: How far each value moves in one step.

    Example:
        >>> import torch
        >>> from lightning_drmad import SignDescent
        >>> value = torch.zeros(2)
        >>> value.grad = torch.tensor([1e-6, -3.0])
        >>> SignDescent([value], lr=0.5).step()
        >>> value.tolist()
        [-0.5, 0.5]
    """

    def __init__(self, params: ParamsT, lr: float = 0.07) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for value in group["params"]:
                if value.grad is not None:
                    value.sub_(value.grad.sign(), alpha=group["lr"])
