"""A hypergradient from the present weights alone.

Training for a time T, the sum of its rates, is taken as one implicit step, `w = w₀ − T · g(w, θ)`. Then

    (H + P + 1/T) q = ∇objective        ∂objective/∂θ = −(∂g/∂θ)ᵀ q

for the loss's Hessian H and the penalties' P. For long training this is the implicit function theorem.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient, naming_autograd_failures, second_order, writable
from lightning_drmad.autodiff.stop_gradient import total_derivative
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.shelf import paged_out
from lightning_drmad.base.tensors import accumulate, dot
from lightning_drmad.kinds.effects import Accumulators, Effects

_TYPICAL_CURVATURE = 0.01  # the preconditioner's guess at H's diagonal, times the mean rate of one step
_CONVERGED = 1e-24  # the squared residual at which to stop, relative to the first

#: Runs the user's training step on one batch, twice differentiably.
Loss = Callable[[], Tensor]


class Solution(NamedTuple):
    """The result of `Solver.solve`: the totals that become hypergradients, and the count of Hessian-vector products."""

    sums: Accumulators
    used: set[str]  # the keys of the values that a loss or the objective read
    products: int
    direction: list[Tensor]  # −q, the objective's derivative by the training gradient


class Curvature(ABC):
    """The second derivatives of the training loss on this rank, at the weights that the model holds."""

    #: The objective's derivative by each value in the loss, through running statistics.
    through_statistics: Sequence[Tensor | None]
    #: The loss's gradient, if it is kept. Only the hypergradients of weight maps need it.
    gradient: Sequence[Tensor | None] = ()

    @abstractmethod
    def product(self, direction: Sequence[Tensor]) -> list[Tensor]:
        """Return the Hessian's product with `direction`, as tensors that may be overwritten."""

    @abstractmethod
    def by_values(self, direction: Sequence[Tensor]) -> Sequence[Tensor | None]:
        """Return the derivative of `gradient · direction` by each value in the loss, or None where there is none.

        It is the last call on this object.
        """


class ExactCurvature(Curvature):
    """Keeps the gradient's graph for the mean of `losses`, so that each product costs one backward pass.

    If `more` losses are given, the values get their derivatives from those instead. Example weights need that, since
    each example is in few batches. The other arguments are as in `loss_with_statistics`.
    """

    def __init__(
        self,
        objective: ObjectiveGradient,
        losses: Sequence[Loss],
        more: Sequence[Loss],
        parameters: list[Tensor],
        values: list[Tensor],
        ranks: Ranks,
        steps: int,
    ) -> None:
        self._parameters, self._values, self._more = parameters, values, more
        with naming_autograd_failures(), torch.enable_grad():
            loss, self.through_statistics = loss_with_statistics(objective, losses, parameters, values, ranks, steps)
            self.gradient = torch.autograd.grad(loss, parameters, create_graph=True, allow_unused=True)
            self._live = {i: g.to_dense() for i, g in enumerate(self.gradient) if g is not None and g.requires_grad}

    def _pull_back(self, direction: Sequence[Tensor], inputs: Sequence[Tensor]) -> Sequence[Tensor | None]:
        if not self._live or not inputs:
            return [None] * len(inputs)
        outputs, cotangents = list(self._live.values()), [direction[i] for i in self._live]
        return total_derivative(outputs, inputs, cotangents, retain_graph=True)

    def product(self, direction: Sequence[Tensor]) -> list[Tensor]:
        return writable(self._pull_back(direction, self._parameters), direction)

    def by_values(self, direction: Sequence[Tensor]) -> Sequence[Tensor | None]:
        if not self._more:
            return self._pull_back(direction, self._values)
        self.gradient, self._live = (), {}
        return slopes_by_values(self._more, self._parameters, self._values, direction)


@torch.enable_grad()
def slopes_by_values(
    losses: Sequence[Loss], parameters: list[Tensor], values: list[Tensor], direction: Sequence[Tensor]
) -> list[Tensor | None]:
    """Return the derivative of `gradient · direction` by each value, for the mean of `losses`, taken one at a time."""
    total: list[Tensor | None] = [None] * len(values)
    for loss in losses:
        found = second_order(loss() / len(losses), parameters, values, direction).by_values
        total = accumulate(total, [part if part is None else part.to_dense() for part in found])
    return total


def loss_with_statistics(
    objective: ObjectiveGradient,
    losses: Sequence[Loss],
    parameters: list[Tensor],
    values: list[Tensor],
    ranks: Ranks,
    steps: int,
) -> tuple[Tensor, Sequence[Tensor | None]]:
    """Return the mean of `losses`, and the objective's derivatives by `values` through running statistics.

    Those by the `parameters` are added to `objective` in place. For both, these batches stand for all those of a fit of
    so many `steps`.
    """
    statistics, found, terms = objective.statistics, [], []
    statistics.validating = False
    for loss in losses:
        with statistics if statistics.matter() else nullcontext():
            found.append(loss().reshape(()))
        if (term := statistics.term(statistics.take_updates(), 0, steps)) is not None:
            terms.append(term / len(losses))
    by_values: Sequence[Tensor | None] = [None] * len(values)
    if statistics.matter() and any(ranks.gather(bool(terms))):  # another rank's batch may have taken another branch
        inputs, count = [*parameters, *values], len(parameters)
        extra = total_derivative(terms, inputs, retain_graph=True) if terms else [None] * len(inputs)
        by_weights, by_values = writable(extra[:count], parameters), extra[count:]
        ranks.average_(by_weights)
        torch._foreach_add_(objective.by_parameters, by_weights)
    return torch.stack(found).mean(), by_values


@dataclass(frozen=True)
class Solver:
    """Solves the linear system above by conjugate gradients. `Implicit` and `Online` both use it.

    Attributes:
        effects: How the hyperparameters' values act on training.
        ranks: The processes of a distributed fit.
        damping: For each trained tensor, 1/T plus any weight decay, as one number or as one for each entry.
        steps: The number of training steps so far.
        iterations: The most conjugate-gradient iterations to take.
    """

    effects: Effects
    ranks: Ranks
    damping: Sequence[Tensor]
    steps: int
    iterations: int

    def solve(self, objective: ObjectiveGradient, trained: Sequence[Tensor], curvature: Curvature) -> Solution:
        """Solve for q, and return the totals from which the hypergradients follow. `objective` is used up.

        The penalties' gradients are taken at the weights `trained`.
        """
        effects, residual = self.effects, objective.by_parameters
        by_values = accumulate([objective.by_values.get(key) for key in effects.in_loss], curvature.through_statistics)
        with naming_autograd_failures():
            maps = effects.new_sums(trained) if effects.maps else Accumulators([], [], {})
            residual = effects.pull_back_weights(residual, trained, maps)
            direction, products = self._conjugate_gradients(curvature, residual, effects.penalty_curvature(residual))
            torch._foreach_neg_(direction)
            del residual
            objective.by_parameters.clear()

            pushed = effects.to_weights(direction)
            if effects.maps and curvature.gradient:
                effects.pull_back_transpose(curvature.gradient, direction, maps)
                effects.pull_back_weights(curvature.product(pushed), trained, maps)
            by_values = accumulate(by_values, curvature.by_values(pushed))
        sums = maps if effects.maps else effects.new_sums(direction)
        effects.pull_back_strengths(direction, trained, sums)
        used = {name: part for name, part in zip(effects.in_loss, by_values) if part is not None}
        for name, derivative in used.items():
            sums.values[name] += derivative
        return Solution(sums, set(used), products, direction)

    def _conjugate_gradients(
        self, curvature: Curvature, residual: list[Tensor], penalty_curvature: list[Tensor]
    ) -> tuple[list[Tensor], int]:
        """Return the solution q and the number of Hessian-vector products taken. `residual` is overwritten.

        It stops early at a direction where H is so negative that training could not have settled there.
        """

        # One tensor at a time, so that no diagonal takes a copy of the weights.
        def diagonal(i: int) -> Tensor:
            return penalty_curvature[i] + self.damping[i]

        def preconditioned(i: int) -> Tensor:
            return residual[i] / (penalty_curvature[i] + (1 + _TYPICAL_CURVATURE * self.steps) * self.damping[i])

        indices = range(len(residual))
        solution, search = [torch.zeros_like(part) for part in residual], [preconditioned(i) for i in indices]
        size = first_size = float(dot(residual, search))
        for count in range(self.iterations):
            if not size > _CONVERGED * first_size:  # a NaN stops here too, and is left in the solution to be seen
                return solution if size == size else search, count
            with paged_out([*solution, *residual], search):
                product = curvature.product(self.effects.to_weights(search))
            self.ranks.average_(product)
            product = self.effects.to_trained(product)
            of_loss = dot(search, product)
            for i in indices:
                product[i].addcmul_(search[i], diagonal(i))
            loss_only, whole = torch.stack([of_loss, dot(search, product)]).tolist()
            if whole < (whole - loss_only) / 2:
                if count == 0:
                    torch._foreach_add_(solution, search, alpha=size / (whole - loss_only))
                return solution, count + 1
            length = size / whole if whole else 0.0
            torch._foreach_add_(solution, search, alpha=length)
            torch._foreach_add_(residual, product, alpha=-length)
            for i in indices:
                product[i] = preconditioned(i)
            size, earlier = float(dot(residual, product)), size
            torch._foreach_add_(product, search, alpha=size / earlier)
            search = product
        return solution, self.iterations
