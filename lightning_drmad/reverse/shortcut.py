"""The default reverse pass."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import median

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.compiled import Compiler
from lightning_drmad.reverse.flow import FlowWalk, Gains, single_step_gains
from lightning_drmad.reverse.method import Adjoint, Path, Point, Reverse, StepBack, Walk
from lightning_drmad.reverse.rules.base import OptimizerRule, Settings
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.waypoints import Waypoints

_STOP_AT_GROWTH = 2.0
_POINTS_BETWEEN_SYNCS = 8
_TOO_SHARP = 1.5  # the rate times a batch's curvature; plain descent diverges at 2


class Shortcut(Reverse):
    """DrMAD's straight line, bent through a few stored waypoints and walked in growing strides.

    It is approximate, costs a fraction of one training, and its memory does not grow with the number of steps.
    `compare_to_exact` measures how well it does on your model.

    Args:
        waypoints: Copies of the weights to keep, the first and last included. 2 is the paper's single line.
        reverse_steps: The most Hessian-vector products to take. By default a fifth of the training steps, but at
            least 100; with `ExampleWeights`, one for every step.
        compile: Fuse each reverse step with `torch.compile`. That pays only over very many fits.
    """

    def __init__(self, *, waypoints: int = 16, reverse_steps: int | None = None, compile: bool = False) -> None:
        if not isinstance(waypoints, int) or waypoints < 2:
            raise DrMADError(f"waypoints counts the first and last weights, so it is at least 2; got {waypoints!r}.")
        if reverse_steps is not None and (not isinstance(reverse_steps, int) or reverse_steps < 1):
            raise DrMADError(f"reverse_steps must be a whole number, at least 1, or None; got {reverse_steps!r}.")
        self.waypoints, self.reverse_steps, self.compile = waypoints, reverse_steps, compile
        self._compiler = Compiler() if compile else None

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        rule.flow(settings)

    def new_path(self) -> Path:
        return Waypoints(self.waypoints, self._new_walk)

    def _new_walk(self, run: Run, waypoints: dict[int, Snapshot]) -> Walk:
        # A stride skips batches, and an example's weight learns only from the batches that it is in.
        steps = len(run.steps)
        budget = self.reverse_steps or (steps if run.effects.example_weights else max(100, steps // 5))
        return _Strided(run, waypoints, growing_strides(steps, budget), self._compiler)


def growing_strides(steps: int, count: int) -> list[int]:
    """At most `count` whole strides that add up to `steps`, starting at 1 and growing geometrically."""
    if steps <= count:
        return [1] * steps
    low, high = 0.0, math.log(steps)
    for _ in range(40):
        growth = (low + high) / 2
        total = sum(math.floor(math.exp(growth * n / count)) for n in range(count))
        low, high = (low, growth) if total > steps else (growth, high)
    strides = [math.floor(math.exp(low * n / count)) for n in range(count)]
    strides[-1] += steps - sum(strides)
    return strides


class _Strided(FlowWalk):
    def __init__(self, run: Run, waypoints: dict[int, Snapshot], strides: list[int], compiler: Compiler | None) -> None:
        super().__init__(run, waypoints)
        self._strides, self._compiler = strides, compiler
        self._taken = self._stopped_at = 0
        self._sizes: list[float] = []
        self._sharpness: list[float] = []

    def points(self) -> Iterator[Point]:
        end = len(self.run.steps)
        for length in self._strides:
            start, middle = end - length, end - (length + 1) // 2
            # A waypoint is where training really was, and a skipped step has no batch to differentiate.
            index = min(
                range(start, end),
                key=lambda i: (not self.run.steps[i].losses, i not in self._waypoints, abs(i - middle)),
            )
            yield self.stride(index, index, start, end)
            end = start

    def gains(self, group: int, start: int, end: int) -> Gains:
        steps, members = self.run.steps, len(self.run.groups[group])
        moved = [i for i in range(start, end) if steps[i].losses or len(steps[i].idle) < members]
        flows = [self.flows(i)[group] for i in moved]
        if not flows:
            return Gains(0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0)
        flow, rate = flows[-1], sum(each.rate for each in flows)
        implicit = max(rate, 0.0)  # under `maximize` a penalty pushes outwards, and steadies nothing
        if end - start == 1:
            gains = single_step_gains(flow, first=start == 0)
            # A frozen preconditioner is not the one that kept training stable.
            return gains._replace(implicit=implicit, damping=gains.added) if self.adaptive else gains
        # Momentum evens out within a stride, so what the single steps left of it is paid out at once.
        owed = flow.momentum / (1 - flow.momentum)
        unshrunk = math.prod(1 - each.shrink for each in flows)
        return Gains(rate, implicit, 1.0, owed, 0.0, 0.0, flow.weight_decay, unshrunk, 1.0)

    def take(self, step: StepBack, point: Point, adjoint: Adjoint) -> list[Tensor]:
        return self._compiler.take(step, self, point, adjoint) if self._compiler else step(self, point, adjoint)

    def goes_on(self, point: Point, by_weights: list[Tensor]) -> bool:
        """Off the real path the Hessian has negative directions that training never met, and the adjoint explodes."""
        self._taken += 1
        if self._taken % _POINTS_BETWEEN_SYNCS != 1:
            return True
        measures = torch.stack([self.size(by_weights), self.last_factor])
        self.run.ranks.average_([measures])
        size, factor = measures.tolist()
        if point.span > 1 and factor > 0:
            self._sharpness.append((1 / factor - 1) / point.span)
        self._sizes.append(size)
        if size > _STOP_AT_GROWTH * min(self._sizes) and len(self._waypoints) <= len(self.run.steps):
            self._stopped_at = point.index
        return size > 0 and not self._stopped_at

    def doubts(self) -> list[str]:
        doubts, steps = [], len(self.run.steps)
        if self._sharpness and median(self._sharpness) > _TOO_SHARP:
            doubts.append(
                "The learning rate is at the edge of stability for this loss. Training there is often chaotic, and the "
                "shortcut's hypergradient may point anywhere. Lower the rate, or check with compare_to_exact."
            )
        if self._stopped_at > steps / 2 and min(self._sizes) > self._sizes[0] / 4:
            doubts.append(
                "The shortcut became unstable and stopped within the last half of training, so the hypergradient "
                "leaves out most of the run. Give Shortcut more waypoints, or pass reverse=Exact()."
            )
        return doubts
