"""How hyperparameter values act on the tensors that an optimizer trains, and the derivatives of those actions.

The optimizer trains tensors z, and the model holds the weights `w = A z`. A is the identity except under a `WeightMap`.
To *pull back* a derivative is to apply the chain rule backwards through one operation, which is a vector-Jacobian
product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.declarations import Declarations, owner_of
from lightning_drmad.kinds.kind import Layout, key_for
from lightning_drmad.kinds.per_parameter import PerParameter, pull_back_coefficient

Kind = TypeVar("Kind", bound=PerParameter)


@dataclass
class Site(Generic[Kind]):
    """One declaration applied to one trained tensor.

    `index` is the tensor's position in the list of trained tensors, `parameter` its name in the model, and `key` the
    key of its values. `coefficient` is what those values amount to: a penalty's strengths, or a map's A.
    """

    kind: Kind
    index: int
    key: str
    parameter: str
    coefficient_function: Callable[[Tensor], Tensor]
    coefficient: Tensor
    origin: Tensor | None = None  # what a penalty pulls towards, if not zero
    #: Whether a penalty has any strength. One that has none leaves even a missing gradient as it is.
    acts: bool = field(init=False)

    def __post_init__(self) -> None:
        self.acts = bool(self.coefficient.any())

    def follow(self, value: Tensor) -> None:
        """Recompute the coefficient for new values."""
        self.coefficient = self.coefficient_function(value).to(self.coefficient)
        self.acts = bool(self.coefficient.any())

    def offset(self, trained: Sequence[Tensor]) -> Tensor:
        """Return what a penalty measures: this site's tensor minus its origin."""
        return trained[self.index] if self.origin is None else trained[self.index] - self.origin


@dataclass
class Accumulators:
    """Running sums of the objective's derivatives, which `Effects.hypergradients` turns into derivatives by θ.

    `penalties` and `maps` have a tensor for each site, in the order of `Effects`. `values` has the other kinds, by key.
    """

    penalties: list[list[Tensor]]
    maps: list[Tensor]
    values: dict[str, Tensor]

    def tensors(self) -> list[Tensor]:
        return [*(total for totals in self.penalties for total in totals), *self.maps, *self.values.values()]


class Effects:
    """The actions of one set of values on one list of trained tensors, with their derivatives.

    Training and the reverse pass both go through this class, so they cannot disagree. `penalties` holds a list of sites
    for each declared penalty, and `maps` the sites of all weight maps.
    """

    def __init__(
        self,
        declared: Declarations,
        values: Mapping[str, Tensor],
        layout: Layout,
        weights: Sequence[Tensor],
        origins: dict[str, Tensor],
    ) -> None:
        """`weights` are the parameters that the optimizer trains.

        `origins` holds the fit's first weights by name, for penalties that pull towards them. Any that are needed and
        missing are added to it.
        """
        self.declared, self.values = declared, dict(values)
        self.layout = layout
        self._positions = {id(weight): index for index, weight in enumerate(weights)}
        self.penalties = [self._sites(name, kind) for name, kind in declared.penalties.items()]
        self.maps = [site for name, kind in declared.weight_maps.items() for site in self._sites(name, kind)]
        for site in (site for sites in self.penalties for site in sites if site.kind.towards == "first"):
            weight = weights[site.index].detach()
            site.origin = origins[site.parameter] = origins.get(site.parameter, weight).to(weight, copy=True)
        #: The values that become part of the loss's graph, by key.
        self.in_loss = {key: x for name in declared.in_loss for key, x in values.items() if owner_of(key) == name}
        #: Those of them whose derivative comes from differences.
        self.differenced = {k: x for k, x in self.in_loss.items() if declared.in_loss[owner_of(k)].by_differences}
        self.tuned_settings = declared.tuned_settings
        self._read_multipliers()
        self._planned_steps = layout.steps() if self._on_optimizer else math.inf
        if len({site.index for site in self.maps}) < len(self.maps):
            raise DrMADError("Two Scale or Sharing declarations cover one parameter. Give each its own params=.")

    def _read_multipliers(self) -> None:
        # On the host, so that no step waits for the device to learn its settings.
        kinds = self.declared.on_optimizer.items()
        self._on_optimizer = [(name, kind, self.values[name].cpu().double()) for name, kind in kinds]
        later = (key for key in self.values if "/" in key and owner_of(key) in self.declared.on_optimizer)
        self._of_later_optimizers = {key: self.values[key].cpu().double() for key in later}
        self._are_constant = not self._of_later_optimizers and all(k.is_constant(x) for _, k, x in self._on_optimizer)
        self._factors: tuple[tuple[int, int] | None, dict[str, float]] = None, {}

    def _sites(self, name: str, kind: Kind) -> list[Site[Kind]]:
        sites = []
        for parameter, key in kind.keys(name, self.layout.module).items():
            weight = self.layout.module.get_parameter(parameter)
            if id(weight) in self._positions:  # outside the optimizer, a parameter never moves
                function = kind.coefficient_function(self.layout.module, parameter)
                coefficient = function(self.values[key]).to(weight)
                sites.append(Site(kind, self._positions[id(weight)], key, parameter, function, coefficient))
        if not sites:
            raise DrMADError(f"{name!r} covers no parameter that the optimizer trains. Change its params=.")
        return sites

    def to_weights(self, trained: Sequence[Tensor]) -> list[Tensor]:
        """Return the model's weights `w = A z`. Tensors that no map covers are passed through, not copied."""
        weights = list(trained)
        for site in self.maps:
            weights[site.index] = site.kind.apply(site.coefficient, trained[site.index])
        return weights

    def to_trained(self, by_weights: Sequence[Tensor]) -> list[Tensor]:
        """Convert a derivative y by w into the derivative `Aᵀ y` by z. Tensors that no map covers are not copied."""
        by_trained = list(by_weights)
        for site in self.maps:
            by_trained[site.index] = site.kind.transpose(site.coefficient, by_weights[site.index])
        return by_trained

    def refresh(self) -> None:
        """Recompute what the values amount to, after they have been changed in place."""
        for site in self._all_sites():
            site.follow(self.values[site.key])
        self._read_multipliers()

    def penalty(self, trained: Sequence[Tensor]) -> Tensor | float:
        """Return the amount that the penalties add to the loss, without a derivative by the weights."""
        sites = (site for sites in self.penalties for site in sites)
        return sum((site.coefficient * site.kind.cost(site.offset(trained).detach())).sum() for site in sites)

    def complete_gradient(
        self, gradients: list[Tensor | None], trained: Sequence[Tensor], share: float, spared: Container[int]
    ) -> None:
        """Turn the loss's gradient by w into the penalised gradient by z, in place.

        `share` is the fraction of a gradient accumulation window that ran. It scales the penalty, as if that had been
        part of each batch's loss. The tensors whose indices are in `spared` get no penalty.
        """
        for mapped in self.maps:
            if (gradient := gradients[mapped.index]) is not None:
                gradients[mapped.index] = mapped.kind.transpose(mapped.coefficient, gradient.to_dense())
        for all_sites in self.penalties if share else ():
            sites, dense = [site for site in all_sites if site.acts and site.index not in spared], []
            if not sites:
                continue
            for site in sites:
                gradient = gradients[site.index]
                if gradient is None or gradient.is_sparse:
                    gradient = torch.zeros_like(trained[site.index]) if gradient is None else gradient.to_dense()
                    gradients[site.index] = gradient
                dense.append(gradient)
            penalty_gradients = sites[0].kind.gradient([site.offset(trained) for site in sites])
            torch._foreach_addcmul_(dense, list(penalty_gradients), [site.coefficient for site in sites], value=share)

    def penalty_curvature(self, trained: Sequence[Tensor]) -> list[Tensor]:
        """Return the penalties' second derivative for each entry, shaped to broadcast against its tensor."""
        totals = [tensor.new_zeros(()) for tensor in trained]
        for site in (site for sites in self.penalties for site in sites):
            if (curvature := site.kind.hessian_product([trained[site.index]], [site.coefficient])) is not None:
                totals[site.index] = totals[site.index] + curvature[0]
        return totals

    def _all_sites(self) -> list[Site]:
        return [*(site for sites in self.penalties for site in sites), *self.maps]

    def factors_at(self, step: int, optimizer: int = 0) -> dict[str, float]:
        """Return the multiplier of each tuned setting of the optimizer with this number, for the update at `step`."""
        step = 0 if self._are_constant else step
        if self._factors[0] != (step, optimizer):
            logs = dict.fromkeys(self.tuned_settings, 0.0)
            for name, kind, first in self._on_optimizer:
                value = self._of_later_optimizers.get(key_for(name, optimizer), first)
                logs[kind.setting] += float(kind.log_factor(value, step, self._planned_steps))
            self._factors = (step, optimizer), {setting: math.exp(log) for setting, log in logs.items()}
        return self._factors[1]

    def applied_settings(self, step: int, group: Mapping[str, Any], optimizer: int = 0) -> dict[str, Any]:
        """Return the settings of one of the user's parameter groups, as they are for the update at `step`."""
        factors = self.factors_at(step, optimizer)
        return {**group, **{setting: group[setting] * factor for setting, factor in factors.items()}}

    def settings(self) -> dict[str, float]:
        """Return the values that are single numbers, in the user's own units, by key."""
        found = (kind.settings(name, self.values, self.layout) for name, kind in self.declared.items())
        return {key: number for each in found for key, number in each.items()}

    def advice_if_unused(self, key: str) -> str:
        return self.declared.in_loss[owner_of(key)].advice_if_unused(key)

    def new_sums(self, trained: Sequence[Tensor]) -> Accumulators:
        """Return zeroed accumulators for the `pull_back_*` methods to add to."""
        # Penalty sums are as large as the weights: reducing them once at the end is faster than at every step.
        return Accumulators(
            [[torch.zeros_like(trained[site.index]) for site in sites] for sites in self.penalties],
            [torch.zeros_like(site.coefficient) for site in self.maps],
            {name: torch.zeros_like(self.values[name]) for name in (*self.in_loss, *self.declared.on_optimizer)},
        )

    def pull_back_weights(
        self, by_weights: Sequence[Tensor], trained: Sequence[Tensor], sums: Accumulators
    ) -> list[Tensor]:
        """Pull a derivative by w back through `w = A z`. Return the part by z, and add the part by A to `sums`."""
        for site, total in zip(self.maps, sums.maps):
            total += site.kind.outer(site.coefficient, by_weights[site.index], trained[site.index])
        return self.to_trained(by_weights)

    def pull_back_transpose(
        self, gradients: Sequence[Tensor | None], direction: Sequence[Tensor], sums: Accumulators
    ) -> None:
        """Pull `direction` back through `Aᵀ · gradient`, and add the part by A to `sums`."""
        for site, total in zip(self.maps, sums.maps):
            if (gradient := gradients[site.index]) is not None:
                total += site.kind.outer(site.coefficient, gradient.detach().to_dense(), direction[site.index])

    def pull_back_penalties(
        self,
        direction: Sequence[Tensor],
        trained: Sequence[Tensor],
        share: float,
        into: Sequence[Tensor],
        sums: Accumulators,
    ) -> None:
        """Pull `direction` back through the penalties' gradient.

        The part by z is added to `into`, and the part by the strengths to `sums`.
        """
        for sites, totals in zip(self.penalties, sums.penalties):
            weights, directions = [site.offset(trained) for site in sites], [direction[site.index] for site in sites]
            torch._foreach_addcmul_(totals, directions, list(sites[0].kind.gradient(weights)), value=share)
            if (products := sites[0].kind.hessian_product(weights, directions)) is not None:
                strengths = [site.coefficient for site in sites]
                torch._foreach_addcmul_([into[site.index] for site in sites], list(products), strengths, value=share)

    def pull_back_strengths(self, direction: Sequence[Tensor], trained: Sequence[Tensor], sums: Accumulators) -> None:
        """Add to `sums` what `pull_back_penalties` would, reading only one of the `trained` tensors at a time."""
        for sites, totals in zip(self.penalties, sums.penalties):
            for site, total in zip(sites, totals):
                total.addcmul_(direction[site.index], site.kind.gradient([site.offset(trained)])[0])

    def pull_back_settings(self, by_log_settings: Mapping[str, Tensor], step: int, sums: Accumulators) -> None:
        """Pull derivatives by the logarithms of the optimizer's settings at `step` back to the values, in `sums`."""
        for name, kind, value in self._on_optimizer:
            if kind.setting in by_log_settings:
                with torch.enable_grad():
                    leaf = value.detach().requires_grad_()
                    (by_value,) = torch.autograd.grad(kind.log_factor(leaf, step, self._planned_steps), leaf)
                total = sums.values[name]
                total += by_value.to(total.dtype).to(total.device) * by_log_settings[kind.setting]

    def hypergradients(self, sums: Accumulators) -> dict[str, Tensor]:
        """Return the objective's derivative by each value, by pulling `sums` back from the coefficients to θ."""
        totals = {key: torch.zeros_like(value) for key, value in self.values.items()} | sums.values
        for site, total in zip(self._all_sites(), sums.tensors()):
            totals[site.key] += pull_back_coefficient(site.coefficient_function, self.values[site.key], total)
        return totals

    def masses(self, sums: Accumulators) -> dict[str, Tensor]:
        """Return what `hypergradients` would if every weight's term were positive. This overwrites `sums`.

        A hypergradient that is much smaller than its mass is a sum of terms that mostly cancel.
        """
        sums.values = {name: total.abs() for name, total in sums.values.items()}
        for total in sums.tensors():
            total.abs_()
        return self.hypergradients(sums)
