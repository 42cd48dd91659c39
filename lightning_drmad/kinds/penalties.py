"""The kinds of hyperparameter that penalise the weights: `L2`, `L1` and their base class."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.kind import OFF, Bounds, Layout, Pace, Ranking
from lightning_drmad.kinds.per_parameter import Grouped, group_sums

_USUAL_STRENGTH = 1e-3  # the start without `init`, where nothing measures the model's gradients first
_IDLE = 0.3  # of a tensor's typical gradient; a group with less starts weaker in proportion


class Penalty(Grouped):
    """The base class of penalties `Σ exp(θ) · f(w)`, with one strength `exp(θ)` for each group of weights.

    A subclass gives f and its first two derivatives in closed form. The penalty is added straight to the gradient, so
    it never enters the loss's graph.
    """

    pace = Pace(1.0, shrinkage=0.1)
    two_level = True
    stride = -math.log(5)
    unit = "strength"
    towards = "zero"
    #: The size of its gradient at a measured start, as a share of the loss's gradient.
    first_share = 0.003

    def __init__(
        self,
        *,
        per: str = "neuron",
        init: float | None = None,
        params: str | Sequence[str] | None = None,
        bounds: Bounds = (None, None),
        towards: str | None = None,
    ) -> None:
        super().__init__(per=per, init=_USUAL_STRENGTH if init is None else init, params=params, bounds=bounds)
        self._finds_own_start, self._spares_idle_weights = init is None, towards is None
        if towards not in ("zero", "first", None):
            raise DrMADError(f"towards must be 'zero' or 'first'; got {towards!r}.")
        if towards == "first":  # the default stays out of the repr, which saved jobs compare
            self.towards = towards

    @property
    def finds_own_start(self) -> bool:
        """Whether a tuner should keep it off at first, and then start it at `measured_start`."""
        return self._finds_own_start

    @property
    def spares_idle_weights(self) -> bool:
        """Whether a measured start should leave alone the weights that the loss does not reach."""
        return self._spares_idle_weights

    def switched_off(self) -> Penalty:
        """Return a copy whose initial values do nothing, as far as its bounds allow."""
        return self._copy_with(start=self._off)

    def neutral(self) -> Penalty:
        return self._copy_with(start=OFF)

    def awaits_start(self, value: Tensor) -> bool:
        """Whether these values are still switched off, for want of a measured start."""
        return self._finds_own_start and bool((value == self._off).all())

    @property
    def _off(self) -> float:
        return OFF if self.bounds[0] is None else self.bounds[0]

    def measured_start(self, sums: Callable[[Tensor], Tensor], offset: Tensor, gradient: Tensor) -> Tensor:
        """Return log-strengths at which the penalty's gradient is a small share of the loss's.

        Adam turns any penalty into a full step where the loss's gradient is near zero, which would erase the embeddings
        of unseen words. So groups with little gradient start weaker, and those with none stay off.

        Args:
            sums: Sums a tensor of the parameter's shape over the group of each value.
            offset: The parameter, less what the penalty pulls it towards.
            gradient: A tensor with the size of the loss's gradient in one step.
        """
        strength = self.first_share * float(gradient.norm() / self.gradient([offset])[0].norm())
        sizes = (sums(gradient.square()) / sums(torch.ones_like(gradient))).sqrt()
        shares = sizes / (_IDLE * sizes[sizes > 0].median()) if self._spares_idle_weights else torch.ones_like(sizes)
        return (strength * shares.clamp(max=1)).log().nan_to_num(OFF, OFF, OFF).clamp(min=OFF)

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        own = {key: value for key, value in values.items() if key.partition("/")[0] == name}
        return {key: float(value.float().exp()) for key, value in own.items() if self.per in ("layer", "global")}

    def norms_under(self, value: Tensor, coefficient: Callable[[Tensor], Tensor], offset: Tensor) -> Tensor | None:
        """Return the norm of the part of `offset` that each value covers, if the strengths should follow those."""
        return None

    def group_norms(
        self,
        name: str,
        values: Mapping[str, Tensor],
        module: nn.Module,
        first: Mapping[str, Tensor],
        last: Mapping[str, Tensor],
    ) -> dict[str, Tensor]:
        """Return `norms_under` for each key that has any. `first` and `last` are a fit's weights by parameter name."""
        norms = {}
        for parameter, key in self.keys(name, module).items():
            if key in values and parameter in last:
                offset = last[parameter] - (first[parameter] if self.towards == "first" else 0)
                norms[key] = self.norms_under(values[key], self.coefficient_function(module, parameter), offset)
        return {key: norm for key, norm in norms.items() if norm is not None}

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
    def in_unit(cls, value: Tensor) -> Tensor:
        return value.exp()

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
        init: The starting strength, which must be positive. By default `Online` and `MetaTrainer` measure the
            model's gradients, and start where the penalty hardly matters. Anything else then starts at 0.001.
        params: Shell-style patterns for the names of the parameters to penalise. By default, every trainable parameter
            of two or more dimensions, from the first step at which the loss gives it a gradient.
        bounds: The lowest and highest strength that tuning may reach, with None for no limit.
        towards: "zero", or "first" to pull each weight towards its value at the start of the fit. By default it is
            zero, but a measured start leaves alone the weights that the loss hardly reaches.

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

    def norms_under(self, value: Tensor, coefficient: Callable[[Tensor], Tensor], offset: Tensor) -> Tensor | None:
        if value.numel() == 1:
            return None
        return group_sums(coefficient, value, offset.to(torch.promote_types(offset.dtype, torch.float32)) ** 2).sqrt()


class L1(Penalty):
    """An L1 penalty, `Σ exp(θ) · |w|`, with a tuned strength `exp(θ)` for each group of weights.

    Choose it over `L2` to push single weights towards zero. It needs no edit to the model, and costs little. It acts
    through the gradient, so weights come close to zero without staying exactly there. The hypergradient ignores the
    kink at zero, as autograd does.

    Args:
        per: Which weights share a strength: "neuron" (those of one input unit or channel, or one row of an embedding),
            "output" (those of one output unit), "weight", "layer" or "global".
        init: The starting strength, which must be positive. By default `Online` and `MetaTrainer` measure the
            model's gradients, and start where the penalty hardly matters. Anything else then starts at 0.001.
        params: Shell-style patterns for the names of the parameters to penalise. By default, every trainable parameter
            of two or more dimensions, from the first step at which the loss gives it a gradient.
        bounds: The lowest and highest strength that tuning may reach, with None for no limit.
        towards: "zero", or "first" to pull each weight towards its value at the start of the fit. By default it is
            zero, but a measured start leaves alone the weights that the loss hardly reaches.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L1, DrMAD
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l1": L1(params="net.0.*", per="layer")})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(ToyModel(), ToyData())
        >>> sorted(drmad.hypergradients)
        ['l1/net.0.bias', 'l1/net.0.weight']
    """

    first_share = 0.001  # its pull does not fade as a weight shrinks, so too much of it does lasting harm

    def cost(self, weight: Tensor) -> Tensor:
        return weight.abs()

    def gradient(self, weights: list[Tensor]) -> Sequence[Tensor]:
        return torch._foreach_sign(weights)

    def hessian_product(self, weights: list[Tensor], directions: list[Tensor]) -> None:
        return None
