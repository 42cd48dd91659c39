"""`PaperLine`: the reverse passes of the DrMAD paper (Fu et al., 2016) and of its authors' program."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import copy_of
from lightning_drmad.drmad.reverse.flow import FlowPass, Gains, single_step_gains
from lightning_drmad.drmad.reverse.method import FitInfo, Point, Reverse, Trajectory
from lightning_drmad.drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.drmad.reverse.store import Store
from lightning_drmad.drmad.reverse.waypoints import Waypoints
from lightning_drmad.kinds.effects import Accumulators


class PaperLine(Reverse):
    """The paper's own reverse method, which walks one straight line from the last weights back to the first.

    Choose it only to reproduce the paper, and `Shortcut` for real work. It stores just the first weights, and has no
    protection against a derivative that explodes. Its hypergradient has a rough direction and the wrong size, so pair
    it with `SignDescent`. Every fit warns of that. It cannot tune `LearningRate`.

    Args:
        variant: "program" follows the authors' program, and walks the line with one Hessian-vector product for every
            ten training steps. "printed" follows Algorithm 2 as published, which visits every step but leaves out the
            Hessian term and the decay of the velocity's derivative.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, PaperLine
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l2": L2()}, reverse=PaperLine())
        >>> trainer = Trainer(max_steps=20, callbacks=[drmad], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["l2/net.0.weight"].shape
        torch.Size([8])
    """

    def __init__(self, variant: str = "program") -> None:
        if variant not in _PASSES:
            raise DrMADError(f"variant must be 'program' or 'printed'; got {variant!r}.")
        self.variant = variant

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        rule.flow(settings)

    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        return Waypoints(2, _PASSES[self.variant], fit_info, Store(None, None))


class _ProgramPass(FlowPass):
    """The pass of the authors' program: evenly spaced points on the line, each treated as a single step."""

    fraction_of_steps = 0.1

    def warnings(self) -> list[str]:
        return ["PaperLine's hypergradient has the wrong size and a rough direction. For real tuning, use Shortcut."]

    def points(self) -> Iterator[Point]:
        steps = len(self.run.steps)
        count = max(1, round(steps * self.fraction_of_steps))
        for index in reversed(range(count)):
            yield self.stride(index, index * steps / count, index, index + 1)

    def gains(self, group: int, start: int, end: int) -> Gains:
        return single_step_gains(self.flows(start)[group], first=False)


class _PrintedPass(_ProgramPass):
    """The pass of Algorithm 2 as published, in which the adjoint never changes."""

    fraction_of_steps = 1.0

    def gains(self, group: int, start: int, end: int) -> Gains:
        return super().gains(group, start, end)._replace(of_momentum=1.0, kept=1.0)

    def pull_back_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
        self._adjoint_before = copy_of(by_weights)
        return super().pull_back_update(point, by_weights, sums)

    def add_hvp(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        torch._foreach_copy_(by_weights, self._adjoint_before)  # the penalty's curvature is left out too


_PASSES: dict[str, type[_ProgramPass]] = {"program": _ProgramPass, "printed": _PrintedPass}
