"""Strides under Adam, with the derivative through its second moment v.

v remembers about a thousand steps, so a gradient also sets the size of all those steps. For a stride in which Adam
moves the weights by −u, and with `b = ∂objective/∂v`:

    b ← b + a · u / 2v        ∂objective/∂g ← ∂objective/∂g + 2 (1 − β₂) g b
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from lightning_drmad.hyperparameters.effects import Sums
from lightning_drmad.reverse.derivatives import step_gradient, step_graph
from lightning_drmad.reverse.flow import Gains, Stride
from lightning_drmad.reverse.method import Adjoint, Point, StepBack, Walk
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.strides import Strided, growing_strides, usual_stride_count
from lightning_drmad.reverse.vectors import norm

_EXPLOSION = 8.0

ByState = list[dict[str, Tensor]]


class AdamWalk(Strided):
    """It goes back to step `first`, and hands on to the walk that `opening` builds from the state's derivatives."""

    def __init__(
        self,
        run: Run,
        waypoints: Mapping[int, Snapshot],
        final: Snapshot,
        first: int,
        opening: Callable[[ByState], Walk],
    ) -> None:
        steps, count = len(run.steps) - first, usual_stride_count(run) // 2 + 1
        # The path bends most at the start, so the strides shrink again towards it.
        strides = growing_strides(steps // 2, count) + growing_strides(steps - steps // 2, count)[::-1]
        super().__init__(run, waypoints, final, strides, None)
        self._opening, self._first = opening, first
        self._by_square = [torch.zeros_like(weight) for weight in self._weights]
        self._line: tuple[int, int] | None = None
        self._squares: list[list[Tensor]] = []  # of the denominators at the line's two ends
        self._line_rates: list[float] = []
        self._start = self._end = len(run.steps)
        self._least_size = math.inf
        self.exploded = False

    def points(self) -> Iterator[Point]:
        for index, start, end in self._places():
            self._start, self._end = start, end
            if (line := self.line_at(index)) != self._line:
                self._enter(line)
            yield self.stride(index, index, start, end)

    def _enter(self, line: tuple[int, int]) -> None:
        self._line, self._squares = line, [self._squared_denominators(mark) for mark in line]
        self._line_rates = [self._rate(group, *line) for group in range(len(self.run.groups))]

    def _squared_denominators(self, mark: int) -> list[Tensor]:
        run, states = self.run, self._waypoints[mark].state
        return [
            run.rule.preconditioner(run.placed_state(states[i]), settings) ** -2  # type: ignore[operator]
            if states[i]
            else self._inertia[i].square().expand_as(self._weights[i])
            for settings, group in zip(run.steps[-1].settings, run.groups)
            for i in group
        ]

    def _rate(self, group: int, start: int, end: int) -> float:
        return sum(flow.rate for flow in self.moving_flows(group, start, end))

    def gains(self, group: int, start: int, end: int) -> Gains:
        """Momentum keeps its lag, which decides how fast early training amplifies a change."""
        gains, flows = super().gains(group, start, end), self.moving_flows(group, start, end)
        if len(flows) < 2:
            return gains
        momentum = flows[-1].momentum
        kept, owed = momentum ** len(flows), momentum / (1 - momentum)
        added = (1 - kept) / len(flows)
        return gains._replace(of_pull=1 - owed * added, of_momentum=owed * (1 - kept), kept=kept, added=added)

    def take(self, step: StepBack, point: Point, adjoint: Adjoint) -> list[Tensor]:
        assert isinstance(point, Stride)
        self.arrive(point)
        point.graph = step_graph(self.run, point.index, adjoint.statistics)
        point.gradient, _ = step_gradient(self.run, point.index, point.weights, point.graph)
        self._inertia = [torch.lerp(left, right, point.fraction).sqrt_() for left, right in zip(*self._squares)]
        self._rates.clear()
        return step(self, point, adjoint)

    def arrive(self, point: Point) -> None:
        if point.graph is None:  # a graph holds the weights that it was built at
            super().arrive(point)

    def through_update(self, point: Point, by_weights: list[Tensor], sums: Sums) -> list[Tensor]:
        assert isinstance(point, Stride) and point.gradient is not None
        step, through_square = self.run.steps[point.index], {}
        gradient = step.clipping.apply(point.gradient) if step.clipping else point.gradient
        for number, (gains, settings, group) in enumerate(zip(point.gains, step.settings, self.run.groups)):
            count, beta = len(self.moving_flows(number, self._start, self._end)), float(settings["betas"][1])
            share = gains.rate / self._line_rates[number] if self._line_rates[number] else 0.0
            for i in group if count else ():
                weight, by_square = point.weights[i], self._by_square[i]
                moved = torch.sub(point.left[i], point.right[i]).mul_(share).sub_(weight, alpha=1 - gains.unshrunk)
                correction = 1 - beta ** (point.index + 1)
                added = moved.mul_(by_weights[i]).div_(self._inertia[i].square().mul_(2 * correction))
                within = torch.add(by_square, added, alpha=(count + 1) / (2 * count))
                decayed = torch.add(gradient[i], weight, alpha=gains.weight_decay)
                through_square[i] = within.mul_(decayed).mul_(2 * (1 - beta) * count), gains.weight_decay
                by_square.add_(added).mul_(beta**count)
        direction = super().through_update(point, by_weights, sums)
        for i, (part, weight_decay) in through_square.items():
            direction[i] += part
            by_weights[i].add_(part, alpha=weight_decay)
        return direction

    def _damping(self, curvature: Tensor, overshoot: Tensor) -> Tensor:
        """Growth along negative curvature is real here: it is how training leaves its first saddle."""
        return torch.where(curvature < 0, 1.0, super()._damping(curvature, overshoot))

    def goes_on(self, point: Point, by_weights: list[Tensor]) -> bool:
        size = norm(by_weights)
        self.run.ranks.average_([size])
        self._least_size = min(self._least_size, float(size))
        self.growth = max(getattr(self, "growth", 0), float(size) / self._least_size)
        self.exploded = not float(size) <= _EXPLOSION * self._least_size
        return not self.exploded

    def sequel(self) -> Walk:
        by_state: ByState = [{} for _ in self._weights]
        for flow, group in zip(self.flows(self._first), self.run.groups):
            owed = math.copysign(flow.momentum / (1 - flow.momentum), flow.rate)
            for i in group:
                by_state[i] = {"exp_avg": owed * self._momentum[i], "exp_avg_sq": self._by_square[i]}
        return self._opening(by_state)
