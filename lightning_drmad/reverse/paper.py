"""The reverse passes of the paper and of its authors' program, for reproduction."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.effects import Accumulators
from lightning_drmad.reverse.flow import FlowPass, Gains, single_step_gains
from lightning_drmad.reverse.method import FitInfo, Point, Reverse, Trajectory
from lightning_drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.reverse.store import Store
from lightning_drmad.reverse.waypoints import Waypoints
from lightning_drmad.tensors import copy_of


class PaperLine(Reverse):
    """One unguarded straight line from the last weights to the first. Use `Shortcut` for real work.

    Args:
        variant: "program" walks the whole line in a tenth of the steps with the full adjoint, as the authors' program
            does. "printed" is Algorithm 2 as published, with no Hessian term and no decay of the velocity's
            derivative. Only the direction of either means anything, so pair them with `SignDescent`.
    """

    def __init__(self, variant: str = "program") -> None:
        if variant not in _PASSES:
            raise DrMADError(f"variant must be 'program' or 'printed'; got {variant!r}.")
        self.variant = variant

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        rule.flow(settings)

    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        return Waypoints(2, _PASSES[self.variant], fit_info, Store(None, None))


class _Program(FlowPass):
    fraction_of_steps = 0.1

    def warnings(self) -> list[str]:
        return ["PaperLine reproduces the paper: its hypergradient has the wrong size, and a rough direction."]

    def points(self) -> Iterator[Point]:
        steps = len(self.run.steps)
        count = max(1, round(steps * self.fraction_of_steps))
        for index in reversed(range(count)):
            yield self.stride(index, index * steps / count, index, index + 1)

    def gains(self, group: int, start: int, end: int) -> Gains:
        return single_step_gains(self.flows(start)[group], first=False)


class _Printed(_Program):
    fraction_of_steps = 1.0

    def gains(self, group: int, start: int, end: int) -> Gains:
        return super().gains(group, start, end)._replace(of_momentum=1.0, kept=1.0)

    def through_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
        self._unchanged = copy_of(by_weights)
        return super().through_update(point, by_weights, sums)

    def absorb(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        torch._foreach_copy_(by_weights, self._unchanged)  # the penalty's curvature is left out too


_PASSES: dict[str, type[_Program]] = {"program": _Program, "printed": _Printed}
