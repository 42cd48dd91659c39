"""Penalties `Σ exp(θ_g) · f(w)`, applied through their derivatives in closed form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Bounds, Pace, Ranking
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
    two_level = True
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
    def gradient(self, weights: list[Tensor]) -> Sequence[Tensor]:
        """`f'(w)` for each tensor."""

    @abstractmethod
    def hessian_product(self, weights: list[Tensor], directions: list[Tensor]) -> Sequence[Tensor] | None:
        """`f''(w) · direction` for each tensor, or None where that is zero."""

    @classmethod
    def rankings(cls, value: Tensor) -> list[Ranking]:
        if value.ndim != 1 or len(value) < 2:
            return []
        return [
            Ranking(f"{extreme} penalised inputs", "input", "strength", value.exp(), descending)
            for extreme, descending in (("Most", True), ("Least", False))
        ]


class L2(Penalty):
    """Adds `½ Σ exp(θ_g) · w²` to the training loss. The usual choice; see `Penalty` for the arguments."""

    def cost(self, weight: Tensor) -> Tensor:
        return weight.square() / 2

    def gradient(self, weights: list[Tensor]) -> Sequence[Tensor]:
        return weights

    def hessian_product(self, weights: list[Tensor], directions: list[Tensor]) -> Sequence[Tensor]:
        return directions

    def group_norms(
        self,
        name: str,
        values: Mapping[str, Tensor],
        module: nn.Module,
        first: Mapping[str, Tensor],
        last: Mapping[str, Tensor],
    ) -> dict[str, Tensor]:
        norms = {}
        for parameter, key in self.keys(name, module).items():
            if key in values and values[key].numel() > 1 and parameter in last:
                offset = last[parameter] - (first[parameter] if self.towards == "first" else 0)
                squares = offset.to(torch.promote_types(offset.dtype, torch.float32)).square()
                # At θ = 0, pulling back through the coefficient sums the entries of each group.
                zeros = torch.zeros_like(values[key], dtype=torch.float64)
                norms[key] = self.pull_back_coefficient(zeros, module, parameter, squares).sqrt()
        return norms


class L1(Penalty):
    """Adds `Σ exp(θ_g) · |w|` to the training loss. The derivative ignores the kink at zero, as autograd does."""

    def cost(self, weight: Tensor) -> Tensor:
        return weight.abs()

    def gradient(self, weights: list[Tensor]) -> Sequence[Tensor]:
        return torch._foreach_sign(weights)

    def hessian_product(self, weights: list[Tensor], directions: list[Tensor]) -> None:
        return None
