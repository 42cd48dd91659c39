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

from lightning_drmad.hyperparameters.effects import Accumulators
from lightning_drmad.reverse.flow import Gains, Stride
from lightning_drmad.reverse.method import Adjoint, Point, ReversePass
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.step_gradients import step_gradient, step_graph
from lightning_drmad.reverse.strides import ADVICE, StridedPass, growing_strides
from lightning_drmad.tensors import copy_of, norm

# Of the adjoint's norm over its lowest so far. Past the first, damped strides fall short of the true growth. Past the
# second, they amplify their own errors as much as the truth.
_CALM, _EXPLOSIVE = 1.5, 8.0
_NEGLIGIBLE = 0.01  # of the adjoint's first norm

_ROUGH = f"Early training under Adam amplifies small changes, and the shortcut follows that only roughly. {ADVICE}"
_LEFT_OUT = (
    "Early training under Adam amplifies small changes too much for the shortcut to follow, so the hypergradient "
    f"leaves those steps out. {ADVICE}"
)

ByState = list[dict[str, Tensor]]


class AdamPass(StridedPass):
    """It goes back to step `first` in `count` strides, and hands the state's derivatives on to `opening`'s walk."""

    def __init__(
        self,
        run: Run,
        waypoints: Mapping[int, Snapshot],
        final: Snapshot,
        first: int,
        count: int,
        opening: Callable[[ByState], ReversePass],
    ) -> None:
        steps = len(run.steps) - first
        # The path bends most at the start, so the strides shrink again towards it.
        strides = (
            growing_strides(steps // 2, count // 2) + growing_strides(steps - steps // 2, count - count // 2)[::-1]
        )
        super().__init__(run, waypoints, final, strides)
        self._opening, self._first = opening, first
        self._by_square = [torch.zeros_like(weight) for weight in self._weights]
        self._line: tuple[int, int] | None = None
        self._squares: list[list[Tensor]] = []  # of the denominators at the line's two ends
        self._line_rates: list[float] = []
        self._start = self._end = len(run.steps)
        self._sums: list[Tensor] = []
        self._calm_sums: list[Tensor] = []
        self._warning = ""
        self._adjoint: list[Tensor] = []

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

    def arrive(self, point: Point, adjoint: Adjoint) -> None:
        assert isinstance(point, Stride)
        super().arrive(point, adjoint)
        point.graph = step_graph(self.run, point.index, adjoint.statistics)
        point.gradient, _ = step_gradient(self.run, point.index, point.weights, point.graph)
        self._inertia = [torch.lerp(left, right, point.fraction).sqrt_() for left, right in zip(*self._squares)]
        self._rates.clear()
        self._sums, self._adjoint = adjoint.sums.tensors(), adjoint.by_weights

    def through_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
        assert isinstance(point, Stride) and point.gradient is not None
        step, through_square = self.run.steps[point.index], {}
        gradient = step.clipping.apply(point.gradient) if step.clipping else point.gradient
        for number, (gains, settings, group) in enumerate(zip(point.gains, step.settings, self.run.groups)):
            count, beta = len(self.moving_flows(number, self._start, self._end)), float(settings["betas"][1])
            decay, shrunk = gains.weight_decay, 1 - gains.unshrunk
            share = gains.rate / self._line_rates[number] if self._line_rates[number] else 0.0
            for i in group if count else ():
                weight, by_square = point.weights[i], self._by_square[i]
                moved = torch.sub(point.left[i], point.right[i]).mul_(share).sub_(weight, alpha=shrunk)
                correction = 1 - beta ** (point.index + 1)
                added = moved.mul_(by_weights[i]).div_(self._inertia[i].square().mul_(2 * correction))
                within = torch.add(by_square, added, alpha=(count + 1) / (2 * count))
                decayed = torch.add(gradient[i], weight, alpha=decay)
                through_square[i] = within.mul_(decayed).mul_(2 * (1 - beta) * count), decay
                by_square.add_(added).mul_(beta**count)
        direction = super().through_update(point, by_weights, sums)
        for i, (part, decay) in through_square.items():
            direction[i] += part
            by_weights[i].add_(part, alpha=decay)
        return direction

    def _fuse_holds(self, point: Point, by_weights: list[Tensor]) -> bool:
        """After an explosion, the sums go back to what they were before the adjoint began to grow."""
        size = norm(by_weights)
        self.run.ranks.average_([size])
        self._sizes.append(float(size))
        lowest = self._lowest()
        if not self._calm_sums or self._sizes[-1] <= _CALM * lowest:
            self._calm_sums = copy_of(self._sums)
        elif self._sizes[-1] <= _EXPLOSIVE * lowest:
            self._warning = _ROUGH
        else:
            for total, calm in zip(self._sums, self._calm_sums):
                total.copy_(calm)
            self._warning = _LEFT_OUT
        return self._warning != _LEFT_OUT

    def _lowest(self) -> float:
        return max(min(self._sizes), _NEGLIGIBLE * self._sizes[0])

    def warnings(self) -> list[str]:
        if self._warning:
            return [self._warning]
        if norm(self._adjoint) > _EXPLOSIVE * self._lowest():  # the replayed opening amplifies the strides' errors too
            return [_ROUGH]
        return self._warnings_about_noise()

    def sequel(self) -> ReversePass:
        by_state: ByState = [{} for _ in self._weights]
        for flow, group in zip(self.flows(self._first), self.run.groups):
            owed = math.copysign(flow.momentum / (1 - flow.momentum), flow.rate)
            for i in group:
                by_state[i] = {"exp_avg": owed * self._momentum[i], "exp_avg_sq": self._by_square[i]}
        return self._opening(by_state)
