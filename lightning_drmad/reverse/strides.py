"""The shortcut's walk: strides that grow as it goes back, and a fuse."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from statistics import median

import torch
from torch import Tensor

from lightning_drmad.reverse.flow import FlowPass, Gains, single_step_gains
from lightning_drmad.reverse.method import Point
from lightning_drmad.reverse.rules.rule import Flow
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.tensors import norm

#: Under an adaptive optimizer, fewer strides than this cannot follow the preconditioner.
SHORT_RUN = 320
_STOP_AT_GROWTH = 2.0
_POINTS_BETWEEN_SYNCS = 8
_TOO_SHARP = 1.5  # the rate times a batch's curvature; plain descent diverges at 2
_MOST_NOISE = 3.0  # about the logarithm of the factor by which the noise grows the adjoint's square
_FADED = 0.05  # of the adjoint's first norm; below it, growth hardly reaches the result

ADVICE = "That usually still tunes well. For the true derivative, lower the learning rate or pass reverse=Exact()."
_NOISY = f"Single steps of this training amplify small changes, and the shortcut's strides average that away. {ADVICE}"


def usual_stride_count(run: Run) -> int:
    # A stride skips batches, and an example's weight learns only from the batches that it is in.
    return len(run.steps) if run.effects.declared.on_examples else max(100, len(run.steps) // 5)


def usual_strides(run: Run) -> list[int]:
    # Under SGD, a penalty's accuracy comes mostly from taking the last steps singly.
    steep = run.rule.linear and not (run.effects.maps or run.effects.in_loss)
    return growing_strides(len(run.steps), usual_stride_count(run), power=2 if steep else 1)


def growing_strides(steps: int, count: int, *, power: int = 1) -> list[int]:
    """At most `count` whole strides that add up to `steps`. The nth one's logarithm grows from 0 as `n ** power`."""
    if steps <= count:
        return [1] * steps
    places, low, high = [(n / count) ** power for n in range(count)], 0.0, math.log(steps)
    for _ in range(40):
        growth = (low + high) / 2
        total = sum(math.floor(math.exp(growth * place)) for place in places)
        low, high = (low, growth) if total > steps else (growth, high)
    strides = [math.floor(math.exp(low * place)) for place in places]
    strides[-1] += steps - sum(strides)
    return strides


class NoiseWatch:
    """Estimates how much the batches' noise makes the adjoint grow, which strides average away."""

    def __init__(self, like: Tensor) -> None:
        self._total = like.new_zeros(())
        self._faded: Tensor | None = None

    def note(self, by_weights: list[Tensor], change: list[Tensor], span: int) -> None:
        size = norm(by_weights)
        if self._faded is None:
            self._faded = _FADED * size
        share = norm(change) / torch.maximum(size, self._faded)
        # Each real step has a batch of its own, so their parts of a stride's change add up in squares.
        self._total.addcmul_(share, share, value=1 / span)

    def is_loud(self) -> bool:
        return bool(self._total > _MOST_NOISE)


class StridedPass(FlowPass):
    _FOLLOWS_SINGLE_STEPS = True

    def __init__(
        self,
        run: Run,
        waypoints: Mapping[int, Snapshot],
        final: Snapshot,
        strides: list[int],
    ) -> None:
        super().__init__(run, waypoints, final, in_place=True)
        self._strides = strides
        self._taken = self._stopped_at = 0
        self._sizes: list[float] = []
        self._sharpness: list[float] = []
        self._noise = NoiseWatch(self._weights[0]) if self._FOLLOWS_SINGLE_STEPS and max(strides) > 1 else None

    def itinerary(self) -> tuple[list[int], int]:
        return [index for index, _, _ in self._places()], 1

    def points(self) -> Iterator[Point]:
        return (self.stride(index, index, start, end) for index, start, end in self._places())

    def _places(self) -> Iterator[tuple[int, int, int]]:
        end = len(self.run.steps)
        for length in self._strides:
            start, middle = end - length, end - (length + 1) // 2
            # A waypoint is where training really was, and a skipped step has no batch to differentiate.
            index = min(
                range(start, end),
                key=lambda i: (not self.run.steps[i].losses, i not in self._waypoints, abs(i - middle)),
            )
            yield index, start, end
            end = start

    def moving_flows(self, group: int, start: int, end: int) -> list[Flow]:
        steps, members = self.run.steps, len(self.run.groups[group])
        return [self.flows(i)[group] for i in range(start, end) if steps[i].losses or len(steps[i].idle) < members]

    def gains(self, group: int, start: int, end: int) -> Gains:
        flows = self.moving_flows(group, start, end)
        if not flows:
            return Gains(0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0)
        flow, rate = flows[-1], sum(each.rate for each in flows)
        implicit = max(rate, 0.0)  # under `maximize` a penalty pushes outwards, and steadies nothing
        if end - start == 1 and self._FOLLOWS_SINGLE_STEPS:
            gains = single_step_gains(flow, first=start == 0)
            # A frozen preconditioner is not the one that kept training stable.
            return gains._replace(implicit=implicit, damping=gains.added) if self.adaptive else gains
        # Momentum evens out within a stride, so what the single steps left of it is paid out at once.
        owed = flow.momentum / (1 - flow.momentum)
        unshrunk = math.prod(1 - each.shrink for each in flows)
        return Gains(rate, implicit, 1.0, owed, 0.0, 0.0, flow.weight_decay, unshrunk, 1.0)

    def absorb(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        if self._noise:
            self._noise.note(by_weights, change, point.span)
        super().absorb(point, by_weights, direction, change)

    def goes_on(self, point: Point, by_weights: list[Tensor]) -> bool:
        self._taken += 1
        return self._taken % _POINTS_BETWEEN_SYNCS != 1 or self._fuse_holds(point, by_weights)

    def _fuse_holds(self, point: Point, by_weights: list[Tensor]) -> bool:
        """Off the real path the Hessian has negative directions that training never met, and the adjoint explodes."""
        measures = torch.stack([self.size(by_weights), self.last_factor])
        self.run.ranks.average_([measures])
        size, factor = measures.tolist()
        if point.span > 1 and factor > 0:
            self._sharpness.append((1 / factor - 1) / point.span)
        self._sizes.append(size)
        if size > _STOP_AT_GROWTH * min(self._sizes) and len(self._waypoints) <= len(self.run.steps):
            self._stopped_at = point.index
        return size > 0 and not self._stopped_at

    def warnings(self) -> list[str]:
        messages, steps = [], len(self.run.steps)
        if self._sharpness and median(self._sharpness) > _TOO_SHARP:
            messages.append(
                "The learning rate is at the edge of stability for this loss. Training there is often chaotic, and the "
                "shortcut's hypergradient may point anywhere. Lower the rate, or check with compare_to_exact."
            )
        if self.adaptive and steps <= SHORT_RUN and not self._is_small:
            messages.append(
                "The run is too short for one preconditioner to stand for the optimizer's, and the model too large to "
                "replay, so the shortcut's hypergradient may point elsewhere. Train longer, or pass reverse=Exact()."
            )
        if self._stopped_at > steps / 2 and min(self._sizes) > self._sizes[0] / 4:
            messages.append(
                "The shortcut became unstable and stopped within the last half of training, so the hypergradient "
                "leaves out most of the run. Give Shortcut more waypoints, or pass reverse=Exact()."
            )
        return messages or self._warnings_about_noise()

    def _warnings_about_noise(self) -> list[str]:
        return [_NOISY] if self._noise and self._noise.is_loud() else []


class UncheckedPass(StridedPass):
    """For a long run whose preconditioner would have been followed, if the model's size and the optimizer allowed."""

    def warnings(self) -> list[str]:
        unchecked = (
            "The shortcut took the optimizer's last preconditioner for the whole run, and cannot tell how much that "
            "matters here. It usually tunes well; compare_to_exact measures it. Setting reverse_steps accepts it."
        )
        return super().warnings() + [unchecked] * self.adaptive


class DampedPass(StridedPass):
    """Every point is a damped stride, the last steps too.

    Undamped, they bias the levels downwards where the batches' noise is strong. The price is a norm that is too large
    where the rate is high, which the two-level update ignores.
    """

    _FOLLOWS_SINGLE_STEPS = False
