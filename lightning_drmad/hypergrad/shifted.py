"""Second derivatives of the training loss, from differences of first derivatives at nearby weights.

    H p ≈ (∇L(w + εp) − ∇L(w)) / ε        ∂(q · ∇L)/∂θ ≈ (∂L/∂θ (w + εq) − ∂L/∂θ (w − εq)) / 2ε

Both sides of a difference make the same random draws. So these need only what training needs: the user's own kernels,
precision and memory, and no second derivative.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.autodiff.derivatives import ObjectiveGradient, refuse_once_differentiable, writable
from lightning_drmad.autodiff.stop_gradient import has_stops
from lightning_drmad.base.errors import NoLoss
from lightning_drmad.base.shelf import Shelf
from lightning_drmad.base.tensors import accumulate, copy_of_batch, distance
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.fit.loaders import example_indices
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.hypergrad.recent import Batch
from lightning_drmad.hypergrad.solve import Curvature, loss_with_statistics, slopes_by_values
from lightning_drmad.kinds.effects import Effects

Found = TypeVar("Found")

# A shift's length is this share of the way that the weights have recently moved.
_OF_MOTION, _IN_DOUBLE_PRECISION = 0.01, 1e-3
# But a short one drowns in rounding. So by the arithmetic's rounding error, it is at least this share of their norm.
_OF_NORM = {1e-15: 1e-8, 1e-6: 1e-5, 1e-3: 1e-3, 1e-2: 3e-3}


def arguments_for(sandbox: LeanSandbox, batch: Batch) -> tuple[Any, int, dict[str, Tensor]]:
    """What a sandbox needs to run the training step on a copy of `batch`."""
    effects = sandbox.weights.effects
    sandbox.state.trim()
    weights = effects.declared.example_weights(sandbox.values(), example_indices(batch.draws))
    return copy_of_batch(batch.content), batch.place, weights


def follows_values(effects: Effects) -> bool:
    """Whether any value in the loss gets its hypergradient from autograd."""
    return len(effects.in_loss) > len(effects.differenced) + len(effects.declared.on_examples)


def twice_differentiable_loss(sandbox: LeanSandbox, batch: Batch) -> Tensor:
    """The training loss on `batch`, for a double backward pass. It raises `NoLoss` if there is none."""
    found = sandbox.training_loss(*arguments_for(sandbox, batch), twice_differentiable=True)
    if found is None or not found.requires_grad:
        raise NoLoss
    refuse_once_differentiable(found)
    return found


class Shifts:
    """Runs steps again and again from one state of the model, at its present weights or at shifted ones.

    `earlier` are the weights of some steps ago. Their distance from the present ones sets the length of a shift.
    `sign` is its side, so that raising a score takes the same shifts as lowering its negative.
    """

    def __init__(self, sandbox: LeanSandbox, earlier: Sequence[Tensor], sign: float) -> None:
        self._sandbox, self._parameters = sandbox, sandbox.weights.parameters
        frozen = [p for p in sandbox.module.parameters() if not p.requires_grad]  # a step may move a teacher
        self._state = sandbox.new_state(frozen, ignoring=sandbox.weights.effects.values.values())
        self._random = RandomState.now(sandbox.fit.device)
        rounding = sandbox.fit.rounding()
        of_motion = _OF_MOTION * (_IN_DOUBLE_PRECISION if self._parameters[0].dtype == torch.float64 else 1.0)
        of_norm = next(share for error, share in _OF_NORM.items() if rounding < error)
        with torch.no_grad():
            moved, size = float(distance(self._parameters, earlier)), float(get_total_norm(self._parameters)) or 1.0
        self._length = sign * max(of_motion * moved, of_norm * size)

    def new_draws(self) -> None:
        """Let later runs make other random draws than the earlier ones."""
        self._random = RandomState.now(self._sandbox.fit.device)

    def epsilon(self, direction: Sequence[Tensor]) -> float:
        """The multiple of `direction` that is one shift long."""
        size = float(get_total_norm(direction))
        return self._length / size if 0 < size < math.inf else 1.0

    def run(self, steps: Callable[[], Found], direction: Sequence[Tensor] = (), epsilon: float = 0.0) -> Found:
        """Return what `steps` does at the weights `w + epsilon · direction`. The next run undoes its effects."""
        self._state.restore()
        self._sandbox.state.restore_parameters(self._parameters)
        self._random.restore(self._sandbox.fit.device)
        if epsilon:
            with torch.no_grad():
                torch._foreach_add_(self._parameters, list(direction), alpha=epsilon)
        self._sandbox.release_memory()
        with torch.enable_grad():
            return steps()

    def change(
        self, gradient: Callable[[], Sequence[Tensor | None]], here: Sequence[Tensor], direction: Sequence[Tensor]
    ) -> list[Tensor]:
        """How fast a `gradient` by the weights changes along `direction`. It is `here` at the present weights."""
        epsilon = self.epsilon(direction)
        there = writable(self.run(gradient, direction, epsilon), self._parameters)
        for part, present in zip(there, here):
            part.sub_(present)
        torch._foreach_div_(there, epsilon)
        return there

    def slopes(self, derivatives: Callable[[], Sequence[Tensor | None]], direction: Sequence[Tensor]) -> list[Any]:
        """How fast each of the `derivatives` changes along `direction`, or None where there is no derivative."""
        epsilon = self.epsilon(direction)
        ahead, behind = (self.run(derivatives, direction, shift) for shift in (epsilon, -epsilon))
        return [a if a is None or b is None else (a - b) / (2 * epsilon) for a, b in zip(ahead, behind)]


class DifferenceCurvature(Curvature):
    """The second derivatives of the loss on `batch`. Those by the values are a mean over `more` batches, if any.

    The objective's derivatives through running statistics are added to `objective`, for a fit of so many `steps`.
    """

    def __init__(
        self,
        sandbox: LeanSandbox,
        shifts: Shifts,
        objective: ObjectiveGradient,
        batch: Batch,
        more: Sequence[Batch],
        steps: int,
    ) -> None:
        self._sandbox, self._shifts, self._batch, self._more = sandbox, shifts, batch, more or [batch]
        weights, ranks, self._flat = sandbox.weights, sandbox.fit.ranks, objective.flat
        self._parameters, self._values = weights.parameters, list(weights.effects.in_loss.values())
        self._follows_values = follows_values(weights.effects)

        def loss() -> Tensor:
            return sandbox.loss(*arguments_for(sandbox, batch), marks_stops=self._follows_values)

        def here() -> list[Tensor | None]:
            found, self.through_statistics = loss_with_statistics(
                objective, [loss], self._parameters, self._values, ranks, steps
            )
            self._has_stops = self._follows_values and any(ranks.gather(has_stops(found)))
            return sandbox.derivatives(found, self._parameters)

        if not self._follows_values and not objective.statistics.matter():
            self.through_statistics, here = [None] * len(self._values), self._gradient
        self._here = Shelf(writable(shifts.run(here), self._parameters))

    def _gradient(self) -> list[Tensor | None]:
        return self._sandbox.gradient(*arguments_for(self._sandbox, self._batch))

    def product(self, direction: Sequence[Tensor]) -> list[Tensor]:
        product = self._shifts.change(self._gradient, self._here, direction)
        for index in self._flat:  # a straight-through gradient changes, but these weights cannot change the others'
            product[index].zero_()
        return product

    def by_values(self, direction: Sequence[Tensor]) -> Sequence[Tensor | None]:
        if not self._follows_values:
            return [None] * len(self._values)
        if self._has_stops:  # the formula above would also follow the paths that the step detaches
            losses = [partial(twice_differentiable_loss, self._sandbox, batch) for batch in self._more]
            return self._shifts.run(partial(slopes_by_values, losses, self._parameters, self._values, direction))
        return self._shifts.slopes(self._mean_by_values, direction)

    def _mean_by_values(self) -> list[Tensor | None]:
        total: list[Tensor | None] = [None] * len(self._values)
        for batch in self._more:
            loss = self._sandbox.loss(*arguments_for(self._sandbox, batch)) / len(self._more)
            found = self._sandbox.derivatives(loss, self._values)
            total = accumulate(total, [part if part is None else part.to_dense() for part in found])
        return total
