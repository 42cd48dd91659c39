"""Estimates one hypergradient in the middle of a fit, through the user's own training and validation steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.autodiff.derivatives import refuse_once_differentiable
from lightning_drmad.errors import DivergenceError
from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.reverse.differences import by_differences, slope_along
from lightning_drmad.reverse.solve import Solver
from lightning_drmad.tensors import copy_of_batch, dot
from lightning_drmad.training.loaders import Draw, example_indices
from lightning_drmad.training.module_state import ModuleState
from lightning_drmad.training.randomness import RandomState
from lightning_drmad.training.sandbox import Sandbox
from lightning_drmad.tuning.online.recent import Batch

_SHIFT = 0.4  # of a kind's pace, by which a number is shifted for a difference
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
        direction: The objective's derivative by the training gradient.
    """

    val_loss: float
    hypergradients: dict[str, Tensor]
    masses: dict[str, Tensor]
    used: set[str]
    products: int
    direction: list[Tensor]


class TrainingPoint(NamedTuple):
    """The state of the fit just before a training step, which is where a hypergradient is estimated."""

    batch: Batch
    #: For each trained tensor, the sum of its learning rates so far. Its inverse damps the solve.
    times: list[float]
    #: The weights some steps ago. The present ones share their noise with the validation gradient, which would make
    #: every penalty look useful.
    earlier: list[Tensor]
    #: Batches to read again, for the weights of their examples.
    recent_draws: Sequence[Draw] = ()
    #: The batches for the derivatives by the numbers in the step. Without any, the present one serves.
    recent_batches: Sequence[Batch] = ()


def estimate(sandbox: Sandbox, objective: Objective, sample: Sample, point: TrainingPoint, iterations: int) -> Estimate:
    """Estimate the hypergradient at `point` by one damped linear solve, with the Hessian of its batch.

    The objective is evaluated on `sample` of the validation data. It raises `NoLoss` if a batch has no loss, and
    `DivergenceError` if the result is not finite.
    """
    fit, weights, effects = sandbox.fit, sandbox.weights, sandbox.weights.effects

    def present() -> Tensor:
        found = training_loss(sandbox, point.batch)
        refuse_once_differentiable(found)
        return found

    def again(draw: Draw) -> Tensor:
        content = sandbox.steps.transfer(fit.training_loaders()[0].read(draw))
        return training_loss(sandbox, Batch(content, (draw,), point.batch.place))

    evaluation = objective.evaluate(sample)
    damping = [p.new_full((), 1 / max(time, _SHORTEST_TIME)) for p, time in zip(weights.parameters, point.times)]
    solver = Solver(weights.parameters, effects, fit.ranks, damping, max(fit.trainer.global_step, 1), iterations)
    with torch.no_grad():
        more = [partial(again, draw) for draw in point.recent_draws]
        if not more and len(effects.in_loss) > len(effects.differenced):
            more = [partial(training_loss, sandbox, batch) for batch in point.recent_batches]
        sums, used, products, direction = solver.solve(evaluation.gradient, point.earlier, [present], more)
        for key, derivative in _by_differences(sandbox, point.recent_batches or [point.batch], direction).items():
            sums.values[key] += derivative
            used.add(key)
        for name in effects.declared.multiplying("weight_decay"):
            sums.values[name] += _by_weight_decay(sandbox, point, direction)
            used.add(name)
        hypergradients = effects.hypergradients(sums)
        fit.ranks.average_(list(hypergradients.values()))
        if not all(tensor.isfinite().all() for tensor in hypergradients.values()):
            raise DivergenceError("The hypergradient is not finite.")
        masses = effects.masses(sums)
    return Estimate(evaluation.value, hypergradients, masses, used, products, direction)


def training_loss(sandbox: Sandbox, batch: Batch, *, twice_differentiable: bool = True) -> Tensor:
    """Run the user's training step on a copy of `batch`, and return its loss. It raises `NoLoss` if there is none."""
    effects = sandbox.weights.effects
    sandbox.state.trim()
    example_weights = effects.declared.example_weights(effects.values, example_indices(batch.draws))
    content = copy_of_batch(batch.content)
    found = sandbox.training_loss(content, batch.place, example_weights, twice_differentiable=twice_differentiable)
    if found is None or not found.requires_grad:
        raise NoLoss
    return found


def repeatable_loss(sandbox: Sandbox, batch: Batch, reset: Callable[[], None] = lambda: None) -> Callable[[], Tensor]:
    """A function that calls `reset`, and then gives the loss on `batch` with the same random draws each time."""
    random = RandomState.now(sandbox.fit.device)

    def loss() -> Tensor:
        reset()
        random.restore(sandbox.fit.device)
        return training_loss(sandbox, batch, twice_differentiable=False)

    return loss


def _by_differences(sandbox: Sandbox, batches: Sequence[Batch], direction: list[Tensor]) -> dict[str, Tensor]:
    """The derivatives by the values that autograd cannot follow, as a mean over `batches`."""
    weights, effects, totals = sandbox.weights, sandbox.weights.effects, dict[str, Tensor]()
    if not effects.differenced:
        return totals
    # Whatever a step changes, such as a moving teacher, would otherwise end up in the difference.
    frozen = [parameter for parameter in sandbox.module.parameters() if not parameter.requires_grad]
    state, mapped = ModuleState(sandbox.module, frozen, effects.values.values()), effects.to_weights(direction)
    for batch in batches:
        slope = partial(slope_along, repeatable_loss(sandbox, batch, state.restore), weights.parameters, mapped)
        for key, derivative in by_differences(effects, slope, _SHIFT).items():
            totals[key] = derivative / len(batches) + totals.get(key, 0)
    return totals


def _by_weight_decay(sandbox: Sandbox, point: TrainingPoint, direction: list[Tensor]) -> Tensor:
    """The derivative by the logarithm of the optimizer's weight decay, taken as the penalty that would do as much."""
    weights, steps, strengths = sandbox.weights, sandbox.fit.trainer.global_step, []
    for own, group in zip(weights.optimizer.param_groups, weights.groups):
        settings = weights.effects.applied_settings(steps, own)
        decay = float(settings["weight_decay"])
        if isinstance(weights.optimizer, torch.optim.AdamW) or settings.get("decoupled_weight_decay"):
            strengths += [decay * float(settings["lr"]) * steps / (point.times[i] or math.inf) for i in group]
        else:
            strengths += [decay] * len(group)
    return dot(direction, torch._foreach_mul(point.earlier, strengths))
