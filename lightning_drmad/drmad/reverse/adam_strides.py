"""The reverse pass of `Shortcut` for long runs under Adam, which also differentiates Adam's second moment v.

v averages the squared gradients of about a thousand steps, so each gradient affects the size of all those steps. Take a
stride in which Adam moves the weights by −u. For the adjoint a, the gradient g and `b = ∂objective/∂v`:

    b ← b + a · u / 2v        ∂objective/∂g ← ∂objective/∂g + 2 (1 − β₂) g b
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.base.tensors import copy_of
from lightning_drmad.drmad.reverse.flow import Gains, Stride
from lightning_drmad.drmad.reverse.method import Adjoint, Point, ReversePass
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.step_gradients import step_gradient, step_graph
from lightning_drmad.drmad.reverse.strides import ADVICE, StridedPass, growing_strides
from lightning_drmad.kinds.effects import Accumulators

# Limits on the adjoint's norm, as multiples of its lowest so far. Above the first, damped strides understate the true
# growth. Above the second, they amplify their own errors as much as the true derivative.
_CALM, _EXPLOSIVE = 1.5, 8.0
_NEGLIGIBLE = 0.01  # a floor for that lowest norm, as a fraction of the first

_ROUGH = f"Early training under Adam amplifies small changes, and Shortcut follows that only roughly. {ADVICE}"
_LEFT_OUT = (
    "Early training under Adam amplifies small changes too much for Shortcut to follow, so the hypergradient "
    f"leaves those steps out. {ADVICE}"
)

ByState = list[dict[str, Tensor]]


class AdamPass(StridedPass):
    """A strided pass that interpolates Adam's second moment between waypoints, and carries the derivative by it.

    It goes back as far as step `first`, in `count` strides. It then calls `opening` with the derivatives by Adam's
    state, to get the pass that covers the steps before `first`.
    """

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
        for index, start, end in self._stride_steps():
            self._start, self._end = start, end
            if (line := self.line_at(index)) != self._line:
                self._enter_line(line)
            yield self.stride(index, index, start, end)

    def _enter_line(self, line: tuple[int, int]) -> None:
        """Load the second moments at both ends of the line between two waypoints, and sum the rates along it."""
        self._line, self._squares = line, [self._squared_denominators(waypoint) for waypoint in line]
        self._line_rates = [self._rate(group, *line) for group in range(len(self.run.groups))]

    def _squared_denominators(self, waypoint: int) -> list[Tensor]:
        run, states = self.run, self._waypoints[waypoint].state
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
        """Return gains that keep the momentum's lag, which decides how fast early training amplifies a change."""
        gains, flows = super().gains(group, start, end), self.moving_flows(group, start, end)
        if len(flows) < 2:
            return gains
        momentum = flows[-1].momentum
        kept, owed = momentum ** len(flows), momentum / (1 - momentum)
        added = (1 - kept) / len(flows)
        return gains._replace(of_pull=1 - owed * added, of_momentum=owed * (1 - kept), kept=kept, added=added)

    def load_point(self, point: Point, adjoint: Adjoint) -> None:
        assert isinstance(point, Stride)
        super().load_point(point, adjoint)
        point.graph = step_graph(self.run, point.index, adjoint.statistics)
        point.gradient, _ = step_gradient(self.run, point.index, point.weights, point.graph)
        self._inertia = [torch.lerp(left, right, point.fraction).sqrt_() for left, right in zip(*self._squares)]
        self._rates.clear()
        self._sums, self._adjoint = adjoint.sums.tensors(), adjoint.by_weights

    def pull_back_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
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
        direction = super().pull_back_update(point, by_weights, sums)
        for i, (part, decay) in through_square.items():
            direction[i] += part
            by_weights[i].add_(part, alpha=decay)
        return direction

    def _is_stable(self, point: Point, by_weights: list[Tensor]) -> bool:
        """Record the adjoint's norm, and return False if it has exploded.

        In that case the running totals are reset to what they were before the adjoint began to grow.
        """
        size = get_total_norm(by_weights)
        self.run.ranks.average_([size])
        self._norms.append(float(size))
        lowest = self._lowest_norm()
        if not self._calm_sums or self._norms[-1] <= _CALM * lowest:
            self._calm_sums = copy_of(self._sums)
        elif self._norms[-1] <= _EXPLOSIVE * lowest:
            self._warning = _ROUGH
        else:
            for total, calm in zip(self._sums, self._calm_sums):
                total.copy_(calm)
            self._warning = _LEFT_OUT
        return self._warning != _LEFT_OUT

    def _lowest_norm(self) -> float:
        return max(min(self._norms), _NEGLIGIBLE * self._norms[0])

    def warnings(self) -> list[str]:
        if self._warning:
            return [self._warning]
        # The opening amplifies the strides' errors too.
        if get_total_norm(self._adjoint) > _EXPLOSIVE * self._lowest_norm():
            return [_ROUGH]
        return self._warnings_about_noise()

    def next_pass(self) -> ReversePass:
        """Return the pass over the opening steps, starting from the derivatives by Adam's two moments."""
        by_state: ByState = [{} for _ in self._weights]
        for flow, group in zip(self.flows(self._first), self.run.groups):
            owed = math.copysign(flow.momentum / (1 - flow.momentum), flow.rate)
            for i in group:
                by_state[i] = {"exp_avg": owed * self._momentum[i], "exp_avg_sq": self._by_square[i]}
        return self._opening(by_state)
