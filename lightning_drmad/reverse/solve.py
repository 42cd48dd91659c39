"""A hypergradient from the present weights alone.

Training for a time T, the sum of its rates, is taken as one implicit step, `w = w₀ − T · g(w, θ)`. Then

    (H + P + 1/T) q = ∇objective        ∂objective/∂θ = −(∂g/∂θ)ᵀ q

for the loss's Hessian H and the penalties' P. For long training this is the implicit function theorem.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient, naming_autograd_failures, second_order, writable
from lightning_drmad.autodiff.stop_gradient import total_derivative
from lightning_drmad.hyperparameters.effects import Accumulators, Effects
from lightning_drmad.ranks import Ranks
from lightning_drmad.tensors import accumulate, dot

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


class _Curvature:
    """The second derivatives of a loss. It keeps the gradient's graph, so each product costs one backward pass."""

    def __init__(self, loss: Tensor, parameters: list[Tensor]) -> None:
        self.gradient = torch.autograd.grad(loss, parameters, create_graph=True, allow_unused=True)
        self._live = {i: g.to_dense() for i, g in enumerate(self.gradient) if g is not None and g.requires_grad}

    def pull_back(self, direction: Sequence[Tensor], inputs: Sequence[Tensor]) -> Sequence[Tensor | None]:
        """Return the derivatives of `gradient · direction` by `inputs`, with None where there is no dependence."""
        if not self._live or not inputs:
            return [None] * len(inputs)
        outputs, cotangents = list(self._live.values()), [direction[i] for i in self._live]
        return total_derivative(outputs, inputs, cotangents, retain_graph=True)


@dataclass(frozen=True)
class Solver:
    """Solves the linear system above by conjugate gradients. `Implicit` and `Online` both use it.

    Attributes:
        parameters: The model's trained parameters, at which the loss is differentiated.
        effects: How the hyperparameters' values act on training.
        ranks: The processes of a distributed fit.
        damping: For each trained tensor, 1/T plus any weight decay, as one number or as one for each entry.
        steps: The number of training steps so far.
        iterations: The most conjugate-gradient iterations to take.
    """

    parameters: list[Tensor]
    effects: Effects
    ranks: Ranks
    damping: Sequence[Tensor]
    steps: int
    iterations: int

    def solve(
        self, objective: ObjectiveGradient, trained: list[Tensor], losses: Sequence[Loss], more: Sequence[Loss] = ()
    ) -> Solution:
        """Solve for q, and return the totals from which the hypergradients follow.

        H is the Hessian of the mean of `losses`, and the penalties' gradients are taken at the weights `trained`. If
        `more` losses are given, the values that enter the loss get their derivatives from those instead. Example
        weights need that, since each example is in few batches.
        """
        effects, values = self.effects, list(self.effects.in_loss.values())
        by_values = [objective.by_values.get(name) for name in effects.in_loss]
        with naming_autograd_failures():
            curvature, through_statistics = self._curvature(objective, losses, values)
            maps = effects.new_sums(trained) if effects.maps else Accumulators([], [], {})
            residual = effects.pull_back_weights(objective.by_parameters, trained, maps)
            direction, products = self._conjugate_gradients(curvature, residual, effects.penalty_curvature(trained))
            torch._foreach_neg_(direction)

            sums, pushed = maps if effects.maps else effects.new_sums(trained), effects.to_weights(direction)
            effects.pull_back_penalties(direction, trained, 1.0, residual, sums)
            if effects.maps:
                effects.pull_back_transpose(curvature.gradient, direction, sums)
                effects.pull_back_weights(writable(curvature.pull_back(pushed, self.parameters), pushed), trained, sums)
            by_values = accumulate(by_values, through_statistics)
            by_values = accumulate(
                by_values, curvature.pull_back(pushed, [] if more else values) or [None] * len(values)
            )
            del curvature
            for loss in more:
                with torch.enable_grad():
                    found = second_order(loss() / len(more), self.parameters, values, pushed).by_values
                by_values = accumulate(by_values, [part if part is None else part.to_dense() for part in found])
        used = {name: part for name, part in zip(effects.in_loss, by_values) if part is not None}
        for name, derivative in used.items():
            sums.values[name] += derivative
        return Solution(sums, set(used), products + len(more), direction)

    @torch.enable_grad()
    def _curvature(
        self, objective: ObjectiveGradient, losses: Sequence[Loss], values: list[Tensor]
    ) -> tuple[_Curvature, Sequence[Tensor | None]]:
        """Return the curvature of the mean of `losses`, and the values' derivatives through running statistics.

        The weights' derivatives through running statistics are added to `objective` in place. For both, these batches
        stand for all those of training.
        """
        statistics, found, terms = objective.statistics, [], []
        statistics.validating = False
        for loss in losses:
            with statistics if statistics.matter() else nullcontext():
                found.append(loss().reshape(()))
            if (term := statistics.term(statistics.take_updates(), 0, self.steps)) is not None:
                terms.append(term / len(losses))
        by_values: Sequence[Tensor | None] = [None] * len(values)
        if terms:
            inputs, count = [*self.parameters, *values], len(self.parameters)
            extra = total_derivative(terms, inputs, retain_graph=True)
            by_weights, by_values = writable(extra[:count], self.parameters), extra[count:]
            self.ranks.average_(by_weights)
            torch._foreach_add_(objective.by_parameters, by_weights)
        return _Curvature(torch.stack(found).mean(), self.parameters), by_values

    def _conjugate_gradients(
        self, curvature: _Curvature, residual: list[Tensor], penalty_curvature: list[Tensor]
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
            pushed = self.effects.to_weights(search)
            product = writable(curvature.pull_back(pushed, self.parameters), pushed)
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
            del pushed
        return solution, self.iterations
