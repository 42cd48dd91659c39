"""The base of the approximate reverse passes, which walk back along straight lines between stored weights.

The optimizer is reduced to its `Flow`, the motion that it settles into under a steady gradient. One point, a stride,
stands for `span` steps. Let E be the sum of the flow's rates over those steps, times any preconditioner. For the
adjoint a, the derivative v by the gradient, and the loss's Hessian H:

    v = −E a        a ← a + f · H v        f = |v · Hv| / (|v · Hv| + Hv · E Hv)

A long stride would overshoot where the loss is sharply curved. The damping factor f prevents that: it is what an
implicit step would give along v. The penalties' Hessian is diagonal, so their implicit step is exact, and is part of E.
"""

from __future__ import annotations

import bisect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.base.tensors import SMALL, bytes_of, copy_of, dot
from lightning_drmad.drmad.reverse.method import Adjoint, Point, ReversePass
from lightning_drmad.drmad.reverse.preconditioners import preconditioners
from lightning_drmad.drmad.reverse.rules.rule import Flow
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.kinds.effects import Accumulators

_LEAST_RESPONSE = 0.2  # the least fraction of its preconditioner that a weight at full speed keeps


class Gains(NamedTuple):
    """The coefficients that carry the adjoint back over one stride, for one parameter group.

    With `pull = −E a`, and m the derivative by the optimizer's momentum:

        v = of_pull · pull + of_momentum · m        m ← kept · m + added · pull

    The other fields are:

        rate            the sum of the flow's rates over the stride
        implicit        the length of the implicit step for penalties and weight decay; 0 for an explicit step
        weight_decay    the decay that the optimizer adds to the gradient
        unshrunk        the fraction of each weight that decoupled weight decay leaves over the stride
        damping         the weight of `Hv · E Hv` in the damping factor f; 0 for no damping
    """

    rate: float
    implicit: float
    of_pull: float
    of_momentum: float
    kept: float
    added: float
    weight_decay: float
    unshrunk: float
    damping: float


@dataclass
class Stride(Point):
    """A point that lies `fraction` of the way from the weights `left` to `right`, with each group's `Gains`."""

    left: list[Tensor] = field(default_factory=list)
    right: list[Tensor] = field(default_factory=list)
    fraction: float = 0.0
    gains: list[Gains] = field(default_factory=list)


class FlowPass(ReversePass):
    """A reverse pass along the lines between waypoints. A subclass chooses the points and their `Gains`.

    `waypoints` maps step indices, in rising order, to the snapshots stored there. With `in_place`, the weights are
    interpolated directly in the model's parameters, which saves one copy of them.
    """

    def __init__(self, run: Run, waypoints: Mapping[int, Snapshot], final: Snapshot, *, in_place: bool = False) -> None:
        super().__init__(run)
        self._waypoints, self._indices, self._in_place = waypoints, list(waypoints), in_place and not run.effects.maps
        self._weights = [p.detach() for p in run.parameters] if self._in_place else copy_of(run.parameters)
        self._penalty_curvature = run.effects.penalty_curvature(self._weights)
        self._flows: dict[int, list[Flow]] = {}
        self._rates: dict[int, tuple[tuple[float, ...], list[Tensor]]] = {}
        self._is_small = bytes_of(self._weights) <= SMALL
        self._buffers_of: int | None = None
        self._inertia = [weight.new_ones(()) for weight in self._weights]
        self.adaptive = False
        self.last_factor = self._weights[0].new_ones(())
        factors = preconditioners(run, final)
        for number in range(len(run.groups)):
            self._freeze_preconditioner(number, factors)
        del factors
        self._momentum = [torch.zeros_like(weight) for weight in self._weights]

    def _freeze_preconditioner(self, group: int, factors: list[Tensor | None]) -> None:
        """Set the group's inertia, the inverse of its final preconditioner, which then stands for all earlier ones."""
        run, reach = self.run, None
        for i in run.groups[group]:
            if (preconditioner := factors[i]) is None:
                continue
            self._inertia[i], self.adaptive = 1 / preconditioner, True
            if run.rule.speed_limited:
                # A weight that moved at full speed throughout would have done so under a slightly larger gradient too.
                reach = reach or sum(abs(self.flows(index)[group].rate) for index in range(len(run.steps))) or 1.0
                speed = (self._waypoints[len(run.steps)].weights[i] - self._waypoints[0].weights[i]).div_(reach)
                self._inertia[i] /= speed.square_().neg_().add_(1).clamp_(min=_LEAST_RESPONSE)

    @abstractmethod
    def gains(self, group: int, start: int, end: int) -> Gains:
        """Return one parameter group's coefficients for the steps in `range(start, end)`."""

    def flows(self, index: int) -> list[Flow]:
        """Return each parameter group's flow at step `index`."""
        settings = self.run.steps[index].settings
        if id(settings) not in self._flows:
            self._flows = {id(settings): [self.run.rule.flow(group) for group in settings]}
        return self._flows[id(settings)]

    def line_at(self, position: float) -> tuple[int, int]:
        """Return the step indices of the waypoints on either side of `position`."""
        after = min(bisect.bisect_right(self._indices, position), len(self._indices) - 1)
        return self._indices[after - 1], self._indices[after]

    def stride(self, index: int, position: float, start: int, end: int) -> Stride:
        """Return the point that stands for the steps in `range(start, end)`, and load the nearest waypoint's buffers.

        It uses the batches of step `index`, and the weights at `position`, which is measured in steps along the path.
        """
        left, right = self.line_at(position)
        on_path = position == left == index
        nearest = left if position - left < right - position else right
        if on_path or nearest != self._buffers_of:
            self.run.replay.load_buffers(self._waypoints[nearest].buffers)
        self._buffers_of = nearest
        return Stride(
            index,
            self._weights,
            end - start,
            on_path=on_path,
            left=self._waypoints[left].weights,
            right=self._waypoints[right].weights,
            fraction=(position - left) / (right - left),
            gains=[self.gains(group, start, end) for group in range(len(self.run.groups))],
        )

    def load_point(self, point: Point, adjoint: Adjoint) -> None:
        assert isinstance(point, Stride)
        for weight, left, right in zip(point.weights, point.left, point.right):
            torch.lerp(left, right, point.fraction, out=weight)
        if not self._in_place:
            super().load_point(point, adjoint)

    def pull_back_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
        assert isinstance(point, Stride)
        direction: list[Tensor] = []
        for number, (gains, group) in enumerate(zip(point.gains, self.run.groups)):
            if not group:
                continue
            adjoint, momentum = [by_weights[i] for i in group], [self._momentum[i] for i in group]
            push = self._times_rates(adjoint, number, gains)
            part = list(torch._foreach_mul(push, -gains.of_pull))
            _add(part, momentum, gains.of_momentum)
            _scale(momentum, gains.kept)
            _add(momentum, push, -gains.added)
            del push
            if "weight_decay" in self.run.effects.tuned_settings:
                weights = [point.weights[i] for i in group]
                by_decay = gains.weight_decay * dot(part, weights) + (gains.unshrunk - 1) * dot(adjoint, weights)
                self.run.effects.pull_back_settings({"weight_decay": by_decay}, point.index, sums)
            _scale(adjoint, gains.unshrunk)
            _add(adjoint, part, gains.weight_decay)
            direction += part
        return direction

    def _times_rates(self, vector: list[Tensor], group: int, gains: Gains) -> list[Tensor]:
        """Return `E · vector` for one group. Neighbouring points mostly share E, so it is cached for a small model."""
        key = (gains.rate, gains.implicit, gains.weight_decay)
        if not self._is_small or group not in self._rates or self._rates[group][0] != key:
            rates = [
                torch.add(self._inertia[i], gains.implicit * (self._penalty_curvature[i] + gains.weight_decay))
                .reciprocal_()
                .mul_(gains.rate)
                for i in self.run.groups[group]
            ]
            if not self._is_small:
                return [rate.mul_(x) if rate.shape == x.shape else rate * x for rate, x in zip(rates, vector)]
            self._rates[group] = key, rates
        return list(torch._foreach_mul(vector, self._rates[group][1]))

    def add_hvp(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        assert isinstance(point, Stride)
        overshoots = []
        for number, (gains, group) in enumerate(zip(point.gains, self.run.groups)):
            if group and gains.damping:
                part = [change[i] for i in group]
                overshoots.append(gains.damping * dot(part, self._times_rates(part, number, gains)).abs())
        if not overshoots:
            torch._foreach_add_(by_weights, change)
            return
        curvature = dot(direction, change).abs()
        self.last_factor = torch.nan_to_num(curvature / (curvature + sum(overshoots)), nan=1.0)
        torch._foreach_addcmul_(by_weights, change, [self.last_factor] * len(change))

    def adjoint_norm(self, by_weights: list[Tensor]) -> Tensor:
        """Return the adjoint's norm in the preconditioner's metric, in which stable training never makes it grow."""
        return dot(by_weights, torch._foreach_div(by_weights, self._inertia)).sqrt()


def _scale(vector: list[Tensor], factor: float) -> None:
    for tensor in vector if factor != 1 else ():
        tensor.mul_(factor)


def _add(vector: list[Tensor], other: list[Tensor], factor: float) -> None:
    if factor:
        torch._foreach_add_(vector, other, alpha=factor)


def single_step_gains(flow: Flow, *, first: bool) -> Gains:
    """Return the gains that exactly reverse one step of descent with momentum. `first` marks the run's first step."""
    kept, added = flow.momentum, 1 - flow.momentum
    of_pull, of_momentum = (added * (1 + kept), kept * kept) if flow.nesterov else (added, kept)
    gain = flow.first_gain if first else 1.0
    return Gains(
        flow.rate, 0.0, gain * of_pull, gain * of_momentum, kept, added, flow.weight_decay, 1 - flow.shrink, 0.0
    )
