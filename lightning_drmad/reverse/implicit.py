"""The reverse method that looks at the final weights only."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.adjoint import finished_hypergradients
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.method import FitInfo, Reverse, TakeSnapshot, Trajectory
from lightning_drmad.reverse.preconditioners import preconditioners
from lightning_drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.solve import Solver

_NEVER_MOVED = 1e12  # the damping of a weight whose rate was always zero


class Implicit(Reverse):
    """Solves one linear system at the final weights, damped for the finite length of training.

    It is the cheapest method, and keeps no weights but the first. It is exact for training that has converged on a
    quadratic loss, and knows nothing of the path otherwise, so judge it by the loss that tuning reaches.

    Args:
        iterations: The most conjugate-gradient iterations, each one Hessian-vector product over all the batches.
        batches: How many of the last training batches the Hessian is taken on. Their graphs are held together.
    """

    def __init__(self, *, iterations: int = 10, batches: int = 4) -> None:
        for name, count in (("iterations", iterations), ("batches", batches)):
            if not isinstance(count, int) or count < 1:
                raise DrMADError(f"{name} must be a whole number, at least 1; got {count!r}.")
        self.iterations, self.batches = iterations, batches

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        if rule.flow(settings).rate < 0:
            raise DrMADError(
                "Implicit needs training that minimises its loss. Negate the loss, and drop maximize=True."
            )

    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        return _EndPoint(self)


class _EndPoint(Trajectory):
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

        every = [(index, position) for index, step in enumerate(run.steps) for position in range(len(step.losses))]
        last = [partial(loss, *place) for place in every[-self._settings.batches :]]
        epoch = every[-run.replay.batches_per_epoch() :] if run.effects.declared.on_examples else []
        solver = Solver(
            run.parameters, run.effects, run.ranks, _damping(run, final), len(run.steps), self._settings.iterations
        )
        solution = solver.solve(objective, run.placed(final.weights), last, [partial(loss, *place) for place in epoch])
        hypergradients = finished_hypergradients(run, solution.sums, solution.used, every_step_seen=False)
        return hypergradients, Diagnostics(len(run.steps), solution.products, 1.0, ())


def _damping(run: Run, final: Snapshot) -> list[Tensor]:
    damping, found = [], preconditioners(run, final)
    for number, group in enumerate(run.groups):
        flows = [run.rule.flow(step.settings[number]) for step in run.steps]
        time, shrunk = math.fsum(flow.rate for flow in flows), math.fsum(flow.shrink for flow in flows)
        for i in group:
            preconditioner = found[i]
            inertia = run.parameters[i].new_ones(()) if preconditioner is None else 1 / preconditioner
            damping.append(inertia * ((1 + shrunk) / time if time else _NEVER_MOVED) + flows[-1].weight_decay)
    return damping
