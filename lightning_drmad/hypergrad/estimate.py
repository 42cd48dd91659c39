"""Estimates one hypergradient in the middle of a fit, through the user's own training and validation steps."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.base.errors import DivergenceError
from lightning_drmad.base.tensors import dot, dots, zeros_for_none
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.hypergrad.differences import by_differences
from lightning_drmad.hypergrad.recent import Batch
from lightning_drmad.hypergrad.shifted import (
    DifferenceCurvature,
    Shifts,
    arguments_for,
    follows_values,
    twice_differentiable_loss,
)
from lightning_drmad.hypergrad.solve import Curvature, ExactCurvature, Solver
from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Objective

_SHIFT = 0.4  # of a kind's pace, by which a number is shifted for a difference
_SHORTEST_TIME = 1e-12  # stands in for the sum of rates of a tensor that has not moved
_MOST_OVER_TYPICAL = 1e3


class Estimate(NamedTuple):
    """A hypergradient, and what was measured on the way to it.

    Attributes:
        val_loss: The objective on the validation sample.
        hypergradients: The objective's derivative by each tensor of values, by key.
        masses: The same sums as the hypergradients, with every term taken as positive.
        used: The keys of the values that the training loss was seen to depend on.
        products: How many Hessian-vector products the solve took.
        sign: 1 if the objective is to be lowered, and −1 if it is to be raised.
    """

    val_loss: float
    hypergradients: dict[str, Tensor]
    masses: dict[str, Tensor]
    used: set[str]
    products: int
    sign: float


class TrainingPoint(NamedTuple):
    """The state of the fit just before a training step, which is where a hypergradient is estimated."""

    batch: Batch
    #: For each trained tensor, the sum of its learning rates so far. Its inverse damps the solve.
    times: list[float]
    #: The weights some steps ago. The present ones share their noise with the validation gradient, which would make
    #: every penalty look useful.
    earlier: Sequence[Tensor]
    #: The batches for the derivatives by the numbers in the step. Without any, the present one serves.
    recent_batches: Sequence[Batch] = ()


def estimate(
    sandbox: LeanSandbox, objective: Objective, sample: Sample, point: TrainingPoint, iterations: int, *, exact: bool
) -> Estimate:
    """Estimate the hypergradient at `point` by one damped linear solve, with the Hessian of its batch.

    The objective is evaluated on `sample` of the validation data. With `exact`, second derivatives come from autograd
    and not from differences. It raises `NoLoss` if a batch has no loss, and `DivergenceError` if the result is not
    finite.
    """
    fit, weights, effects = sandbox.fit, sandbox.weights, sandbox.weights.effects
    val_loss, _, gradient = objective.evaluate(sample)
    steps, values = max(fit.step, 1), list(effects.in_loss.values())
    damping = [p.new_full((), 1 / time) for p, time in zip(weights.parameters, _believable(point.times))]
    with torch.no_grad():
        shifts = Shifts(sandbox, point.earlier, objective.sign)
        curvature: Curvature
        if exact:
            batches = point.batch, *(point.recent_batches if follows_values(effects) else ())
            present, *more = (partial(twice_differentiable_loss, sandbox, batch) for batch in batches)
            curvature = ExactCurvature(gradient, [present], more, weights.parameters, values, fit.ranks, steps)
        else:
            curvature = DifferenceCurvature(sandbox, shifts, gradient, point.batch, point.recent_batches, steps)
        solver = Solver(effects, fit.ranks, damping, steps, iterations)
        sums, used, products, direction = solver.solve(gradient, point.earlier, curvature)
        del curvature
        more_sums = _by_differences(sandbox, shifts, point.recent_batches or [point.batch], direction)
        for name in effects.declared.multiplying("weight_decay"):
            more_sums[name] = _by_weight_decay(sandbox, point, direction)
        for key, derivative in more_sums.items():
            sums.values[key] += derivative
        hypergradients = effects.hypergradients(sums)
        fit.ranks.average_(list(hypergradients.values()))
        if not all(tensor.isfinite().all() for tensor in hypergradients.values()):
            raise DivergenceError("The hypergradient is not finite.")
        masses = effects.masses(sums)
    return Estimate(val_loss, hypergradients, masses, used | more_sums.keys(), products, objective.sign)


def _believable(times: list[float]) -> list[float]:
    """The times, with none for a tensor whose gradient is only rounding error, as a bias before BatchNorm has.

    Adam moves that as far as any other, so its rate looks huge. It would take up a whole shift, and drown the rest.
    """
    longest = _MOST_OVER_TYPICAL * statistics.median([time for time in times if time] or [0.0])
    return [time if _SHORTEST_TIME < time <= longest else _SHORTEST_TIME for time in times]


def _by_differences(
    sandbox: LeanSandbox, shifts: Shifts, batches: Sequence[Batch], direction: list[Tensor]
) -> dict[str, Tensor]:
    """The derivatives by the values that autograd cannot follow, as a mean over `batches`."""
    effects, totals = sandbox.weights.effects, dict[str, Tensor]()
    mapped = effects.to_weights(direction)

    def slope(batch: Batch) -> Tensor:
        gradient = shifts.run(lambda: sandbox.gradient(*arguments_for(sandbox, batch)))
        return dots(zeros_for_none(gradient, mapped), mapped)

    for batch in batches if effects.differenced else ():
        shifts.new_draws()
        for key, derivative in by_differences(effects, partial(slope, batch), _SHIFT).items():
            totals[key] = derivative / len(batches) + totals.get(key, 0)
    return totals


def _by_weight_decay(sandbox: LeanSandbox, point: TrainingPoint, direction: list[Tensor]) -> Tensor:
    """The derivative by the logarithm of the optimizer's weight decay, taken as the penalty that would do as much."""
    weights, steps, strengths = sandbox.weights, sandbox.fit.step, []
    for (number, own), group in zip(weights.numbered_groups(), weights.groups):
        settings = weights.effects.applied_settings(steps, own, number)
        is_decoupled = any(kind.__name__ in ("AdamW", "Muon") for kind in type(weights.optimizers[number]).__mro__)
        decay = float(settings["weight_decay"])
        if is_decoupled or settings.get("decoupled_weight_decay"):
            strengths += [decay * float(settings["lr"]) * steps / (point.times[i] or math.inf) for i in group]
        else:
            strengths += [decay] * len(group)
    return torch.stack([dot([q], [w]) * each for q, w, each in zip(direction, point.earlier, strengths)]).sum()
