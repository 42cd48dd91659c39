"""Penalties `Σ exp(θ_g) · f(w)`, applied through their derivatives in closed form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Bounds, Pace
from lightning_drmad.hyperparameters.per_parameter import Grouped


class Penalty(Grouped):
    """A penalty on each weight, with one strength for each group of weights.

    Args:
        per: What shares a strength: "neuron" (input unit or channel), "output", "weight", "layer" or "global".
        init: The starting strength, `exp(θ)`.
        params: Shell-style name patterns. By default, every parameter of two or more dimensions, from the first step
            at which the loss gives it a gradient.
        bounds: The lowest and highest strength that tuning may reach.
        towards: "zero", or "first" to pull each weight towards its value at the start of the fit, for fine-tuning.
    """

    pace = Pace(1.0, shrinkage=0.1)
    towards = "zero"

    def __init__(
        self,
        *,
        per: str = "neuron",
        init: float = 1e-3,
        params: str | Sequence[str] | None = None,
        bounds: Bounds = (None, None),
        towards: str = "zero",
    ) -> None:
        super().__init__(per=per, init=init, params=params, bounds=bounds)
        if towards not in ("zero", "first"):
            raise DrMADError(f"towards must be 'zero' or 'first'; got {towards!r}.")
        if towards != self.towards:  # a saved state knows a kind by its own attributes
            self.towards = towards

    @abstractmethod
    def cost(self, weight: Tensor) -> Tensor:
        """`f(w)`."""

    @abstractmethod
    def slope(self, weights: list[Tensor]) -> Sequence[Tensor]:
        """`f'(w)` for each tensor."""

    @abstractmethod
    def bend(self, weights: list[Tensor], directions: list[Tensor]) -> Sequence[Tensor] | None:
        """`f''(w) · direction` for each tensor, or None where that is zero."""


class L2(Penalty):
    """Adds `½ Σ exp(θ_g) · w²` to the training loss. The usual choice; see `Penalty` for the arguments."""

    def cost(self, weight: Tensor) -> Tensor:
        return weight.square() / 2

    def slope(self, weights: list[Tensor]) -> Sequence[Tensor]:
        return weights

    def bend(self, weights: list[Tensor], directions: list[Tensor]) -> Sequence[Tensor]:
        return directions


class L1(Penalty):
    """Adds `Σ exp(θ_g) · |w|` to the training loss. The derivative ignores the kink at zero, as autograd does."""

    def cost(self, weight: Tensor) -> Tensor:
        return weight.abs()

    def slope(self, weights: list[Tensor]) -> Sequence[Tensor]:
        return torch._foreach_sign(weights)

    def bend(self, weights: list[Tensor], directions: list[Tensor]) -> None:
        return None
