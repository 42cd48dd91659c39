"""Estimates one hypergradient in the middle of a fit, through the user's own training and validation steps."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.autodiff.derivatives import refuse_once_differentiable
from lightning_drmad.errors import DivergenceError
from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.reverse.solve import Solver
from lightning_drmad.tensors import copy_of_batch
from lightning_drmad.training.loaders import Draw, Draws, example_indices
from lightning_drmad.training.sandbox import Sandbox

_SHORTEST_TIME = 1e-12  # stands in for the sum of rates of a tensor that has not moved


class NoLoss(Exception):
    """Raised when the training step gives no differentiable loss for a batch, as when it skips the batch."""


class Estimate(NamedTuple):
    """A hypergradient, and what was measured on the way to it.

    Attributes:
        val_loss: The objective on the validation sample.
        hypergradients: The objective's derivative by each tensor of values, by key.
        masses: The same sums as the hypergradients, with every term taken as positive.
        used: The keys of the values that the training loss was seen to depend on.
        products: How many Hessian-vector products the solve took.
    """

    val_loss: float
    hypergradients: dict[str, Tensor]
    masses: dict[str, Tensor]
    used: set[str]
    products: int


class TrainingPoint(NamedTuple):
    """The state of the fit just before a training step, which is where a hypergradient is estimated."""

    batch: Any
    draws: Draws | None
    #: For each trained tensor, the sum of its learning rates so far. Its inverse damps the solve.
    times: list[float]
    #: The weights some steps ago. The present ones share their noise with the validation gradient, which would make
    #: every penalty look useful.
    earlier: list[Tensor]
    #: Batches to read again, for the weights of their examples.
    recent: Sequence[Draw]


def estimate(sandbox: Sandbox, objective: Objective, sample: Sample, point: TrainingPoint, iterations: int) -> Estimate:
    """Estimate the hypergradient at `point` by one damped linear solve, with the Hessian of its batch.

    The objective is evaluated on `sample` of the validation data. It raises `NoLoss` if a batch has no loss, and
    `DivergenceError` if the result is not finite.
    """
    fit, weights, effects = sandbox.fit, sandbox.weights, sandbox.weights.effects

    def loss(batch: Any, draws: Draws | None) -> Tensor:
        sandbox.state.trim()
        example_weights = effects.declared.example_weights(effects.values, example_indices(draws))
        found = sandbox.training_loss(batch, fit.batch_index, example_weights, twice_differentiable=True)
        if found is None or not found.requires_grad:
            raise NoLoss
        return found

    def present() -> Tensor:
        found = loss(copy_of_batch(point.batch), point.draws)
        refuse_once_differentiable(found)
        return found

    def again(draw: Draw) -> Tensor:
        return loss(sandbox.steps.transfer(fit.training_loaders()[0].read(draw)), (draw,))

    evaluation = objective.evaluate(sample)
    damping = [p.new_full((), 1 / max(time, _SHORTEST_TIME)) for p, time in zip(weights.parameters, point.times)]
    solver = Solver(weights.parameters, effects, fit.ranks, damping, max(fit.trainer.global_step, 1), iterations)
    with torch.no_grad():
        more = [partial(again, draw) for draw in point.recent]
        solution = solver.solve(evaluation.gradient, point.earlier, [present], more)
        hypergradients = effects.hypergradients(solution.sums)
        fit.ranks.average_(list(hypergradients.values()))
        if not all(tensor.isfinite().all() for tensor in hypergradients.values()):
            raise DivergenceError("The hypergradient is not finite.")
        masses = effects.masses(solution.sums)
    return Estimate(evaluation.value, hypergradients, masses, solution.used, solution.products)
