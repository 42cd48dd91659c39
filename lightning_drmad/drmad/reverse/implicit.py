"""`Implicit`: the reverse method that uses only the final weights. The mathematics is in solve.py."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import dot
from lightning_drmad.drmad.reverse.adjoint import finished_hypergradients
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.drmad.reverse.method import FitInfo, Reverse, TakeSnapshot, Trajectory
from lightning_drmad.drmad.reverse.preconditioners import preconditioners
from lightning_drmad.drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.hypergrad.differences import by_differences, slope_along
from lightning_drmad.hypergrad.solve import ExactCurvature, Solver

_NEVER_MOVED = 1e12  # the damping of a weight whose rate was always zero


class Implicit(Reverse):
    """The cheapest reverse method, which estimates the hypergradient by one linear solve at the final weights.

    It applies the implicit function theorem, with damping that allows for the finite length of training. Choose it when
    training comes close to convergence, or when time or memory is short. It stores no weights but the first, and takes
    a fixed number of Hessian-vector products, plus one for each batch of an epoch with `ExampleWeights`.

    It is exact for training that has converged on a quadratic loss. It knows nothing of the path that training took, so
    judge it by the loss that tuning reaches. It cannot tune `LearningRate`, or reverse an optimizer with
    `maximize=True`.

    Args:
        iterations: The most conjugate-gradient iterations. Each is one Hessian-vector product over all the `batches`.
        batches: How many of the last training batches the Hessian is computed on. Their autograd graphs are all in
            memory at once.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, Implicit
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l2": L2()}, reverse=Implicit(iterations=5))
        >>> trainer = Trainer(max_steps=20, callbacks=[drmad], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["l2/net.0.weight"].shape
        torch.Size([8])
    """

    def __init__(self, *, iterations: int = 10, batches: int = 4) -> None:
        for name, count in (("iterations", iterations), ("batches", batches)):
            if not isinstance(count, int) or count < 1:
                raise DrMADError(f"{name} must be a whole number, at least 1; got {count!r}.")
        self.iterations, self.batches = iterations, batches

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        if rule.flow(settings).rate < 0:
            raise DrMADError(
                "Implicit cannot reverse an optimizer with maximize=True. Minimise the negated loss instead."
            )

    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        return _EndPoint(self)


class _EndPoint(Trajectory):
    """The trajectory of `Implicit`. It stores only the first snapshot, which every trajectory must provide."""

    stored_as = "_EndPoint"

    def __init__(self, settings: Implicit) -> None:
        self._settings = settings

    def watches(self, index: int) -> bool:
        return index == 0

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        self.first = take_snapshot(state=False)

    def saved(self) -> dict[str, Any]:
        return {"first": tuple(self.first)}

    def resume(self, saved: dict[str, Any]) -> None:
        self.first = Snapshot(*saved["first"])

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        def loss(index: int, position: int) -> Tensor:
            return run.replay.loss(run.replay.batch(index, position), twice_differentiable=True)

        batches = [(index, position) for index, step in enumerate(run.steps) for position in range(len(step.losses))]
        last = [partial(loss, *place) for place in batches[-self._settings.batches :]]
        epoch = batches[-run.replay.batches_per_epoch() :] if run.effects.declared.on_examples else []
        effects, weights, (damping, decays) = run.effects, run.placed(final.weights), _damping(run, final)
        more, values = [partial(loss, *place) for place in epoch], list(effects.in_loss.values())
        curvature = ExactCurvature(objective, last, more, run.parameters, values, run.ranks, len(run.steps))
        solver = Solver(effects, run.ranks, damping, len(run.steps), self._settings.iterations)
        sums, used, products, direction = solver.solve(objective, weights, curvature)
        del curvature
        if decays:
            by_decay = dot(direction, torch._foreach_mul(weights, decays))
            effects.pull_back_settings({"weight_decay": by_decay}, len(run.steps) - 1, sums)
        for each in last:
            slope = partial(slope_along, each, run.parameters, effects.to_weights(direction))
            for key, derivative in by_differences(effects, slope).items():
                sums.values[key] += derivative / len(last)
                used.add(key)
        hypergradients = finished_hypergradients(run, sums, used, every_step_seen=False)
        return hypergradients, Diagnostics(len(run.steps), products + len(more), 1.0, ())


def _damping(run: Run, final: Snapshot) -> tuple[list[Tensor], list[Tensor]]:
    """Return each weight's damping: 1/T over its preconditioner, plus the optimizer's weight decay.

    T is the sum of the rates of all steps. Decoupled weight decay, as in AdamW, adds its total to the numerator. The
    second list has the weight decay's part alone, if that is tuned.
    """
    damping, decays, factors = [], [], preconditioners(run, final)
    for number, group in enumerate(run.groups):
        flows = [run.rule.flow(step.settings[number]) for step in run.steps]
        time, shrunk = math.fsum(flow.rate for flow in flows), math.fsum(flow.shrink for flow in flows)
        for i in group:
            preconditioner = factors[i]
            inertia = run.parameters[i].new_ones(()) if preconditioner is None else 1 / preconditioner
            damping.append(inertia * ((1 + shrunk) / time if time else _NEVER_MOVED) + flows[-1].weight_decay)
            if "weight_decay" in run.effects.tuned_settings:
                decays.append(inertia * (shrunk / time if time else 0.0) + flows[-1].weight_decay)
    return damping, decays
