"""The kinds of hyperparameter that penalise the weights: `L2`, `L1` and their base class."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Bounds, Pace, Ranking
from lightning_drmad.hyperparameters.per_parameter import Grouped


class Penalty(Grouped):
    """The base class of penalties `Σ exp(θ) · f(w)`, with one strength `exp(θ)` for each group of weights.

    A subclass gives f and its first two derivatives in closed form. The penalty is added straight to the gradient, so
    it never enters the loss's graph.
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
        if towards != self.towards:  # the default stays out of the repr, which saved jobs compare
            self.towards = towards

    @abstractmethod
    def cost(self, weight: Tensor) -> Tensor:
        """Return `f(w)` for each entry."""

    @abstractmethod
    def gradient(self, weights: list[Tensor]) -> Sequence[Tensor]:
        """Return `f'(w)` for each tensor."""

    @abstractmethod
    def hessian_product(self, weights: list[Tensor], directions: list[Tensor]) -> Sequence[Tensor] | None:
        """Return `f''(w) · direction` for each tensor, or None if `f''` is zero everywhere."""

    @classmethod
    def rankings(cls, value: Tensor) -> list[Ranking]:
        if value.ndim != 1 or len(value) < 2:
            return []
        return [
            Ranking(f"{extreme} penalised inputs", "input", "strength", value.exp(), descending)
            for extreme, descending in (("Most", True), ("Least", False))
        ]


class L2(Penalty):
    """An L2 penalty, `½ Σ exp(θ) · w²`, with a tuned strength `exp(θ)` for each group of weights.

    This is the usual choice against overfitting. It needs no edit to the model, and costs one extra pass over the
    weights in each step. It acts as a term of the loss would, so it is not AdamW's decoupled weight decay.

    Args:
        per: Which weights share a strength: "neuron" (those of one input unit or channel, or one row of an embedding),
            "output" (those of one output unit), "weight", "layer" or "global".
        init: The starting strength, which must be positive.
        params: Shell-style patterns for the names of the parameters to penalise. By default, every trainable parameter
            of two or more dimensions, from the first step at which the loss gives it a gradient.
        bounds: The lowest and highest strength that tuning may reach, with None for no limit.
        towards: "zero", or "first" to pull each weight towards its value at the start of the fit, for fine-tuning.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l2": L2(per="neuron", init=0.01)})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["l2/net.0.weight"].shape  # one for each input
        torch.Size([8])
    """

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
    """An L1 penalty, `Σ exp(θ) · |w|`, with a tuned strength `exp(θ)` for each group of weights.

    Choose it over `L2` to push single weights towards zero. It needs no edit to the model, and costs little. It acts
    through the gradient, so weights come close to zero without staying exactly there. The hypergradient ignores the
    kink at zero, as autograd does.

    Args:
        per: Which weights share a strength: "neuron" (those of one input unit or channel, or one row of an embedding),
            "output" (those of one output unit), "weight", "layer" or "global".
        init: The starting strength, which must be positive.
        params: Shell-style patterns for the names of the parameters to penalise. By default, every trainable parameter
            of two or more dimensions, from the first step at which the loss gives it a gradient.
        bounds: The lowest and highest strength that tuning may reach, with None for no limit.
        towards: "zero", or "first" to pull each weight towards its value at the start of the fit, for fine-tuning.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L1, DrMAD
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l1": L1(params="net.0.*", per="layer")})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(ToyModel(), ToyData())
        >>> sorted(drmad.hypergradients)
        ['l1/net.0.bias', 'l1/net.0.weight']
    """

    def cost(self, weight: Tensor) -> Tensor:
        return weight.abs()

    def gradient(self, weights: list[Tensor]) -> Sequence[Tensor]:
        return torch._foreach_sign(weights)

    def hessian_product(self, weights: list[Tensor], directions: list[Tensor]) -> None:
        return None
