"""The reverse passes of `Shortcut`, and the lengths of their strides.

A stride covers one or more training steps with a single Hessian-vector product. Strides start at one step and grow on
the way back, because the fast-changing parts of the adjoint die out first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from statistics import median

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.drmad.reverse.flow import FlowPass, Gains, single_step_gains
from lightning_drmad.drmad.reverse.method import Point
from lightning_drmad.drmad.reverse.rules.rule import Flow
from lightning_drmad.drmad.reverse.run import Run, Snapshot

#: The most steps of a short run. Fewer strides than this cannot follow an adaptive optimizer's preconditioner.
SHORT_RUN = 320
VERY_SHORT_RUN = 64
_STOP_AT_GROWTH = 2.0
_POINTS_BETWEEN_SYNCS = 8
_TOO_SHARP = 1.5  # the rate times a batch's curvature; plain descent diverges at 2
_MOST_NOISE = 3.0  # about the logarithm of the factor by which the noise grows the adjoint's square
_FADED = 0.05  # a fraction of the adjoint's first norm, below which growth hardly affects the result

ADVICE = "Tuning usually still works well. For the true hypergradient, pass reverse=Exact()."
_NOISY = f"Single steps of this training amplify small changes, and Shortcut's estimates average that away. {ADVICE}"


def usual_stride_count(run: Run) -> int:
    """Return the default number of strides for the run."""
    # A stride skips batches, and an example's weight learns only from the batches that it is in.
    return len(run.steps) if run.effects.declared.on_examples else max(100, len(run.steps) // 5)


def usual_strides(run: Run) -> list[int]:
    """Return the default stride lengths, from the end of training back to its start."""
    # Under SGD, a penalty's accuracy comes mostly from taking the last steps singly.
    steep = run.rule.linear and not (run.effects.maps or run.effects.in_loss)
    return growing_strides(len(run.steps), usual_stride_count(run), power=2 if steep else 1)


def growing_strides(steps: int, count: int, *, power: int = 1) -> list[int]:
    """Return at most `count` growing stride lengths that add up to `steps`.

    The first is 1, unless it is the only one, and the logarithm of the nth grows in proportion to `n ** power`.
    """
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


class NoiseMonitor:
    """Estimates how much the noise between batches makes the true adjoint grow. Strides miss that growth."""

    def __init__(self, like: Tensor) -> None:
        self._total = like.new_zeros(())
        self._faded: Tensor | None = None

    def note(self, by_weights: list[Tensor], change: list[Tensor], span: int) -> None:
        """Add the relative change that a stride of `span` steps makes to the adjoint."""
        size = get_total_norm(by_weights)
        if self._faded is None:
            self._faded = _FADED * size
        share = get_total_norm(change) / torch.maximum(size, self._faded)
        # Each real step has a batch of its own, so their parts of a stride's change add up in squares.
        self._total.addcmul_(share, share, value=1 / span)

    def is_too_large(self) -> bool:
        return bool(self._total > _MOST_NOISE)


class StridedPass(FlowPass):
    """The usual reverse pass of `Shortcut`. `strides` has the strides' lengths, from the end of training backwards.

    It stops early if the adjoint begins to explode, and warns if it saw signs that its result is unreliable.
    """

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
        self._norms: list[float] = []
        self._sharpness: list[float] = []
        self._noise = NoiseMonitor(self._weights[0]) if self._FOLLOWS_SINGLE_STEPS and max(strides) > 1 else None

    def batch_order(self) -> tuple[list[int], int]:
        return [index for index, _, _ in self._stride_steps()], 1

    def points(self) -> Iterator[Point]:
        return (self.stride(index, index, start, end) for index, start, end in self._stride_steps())

    def _stride_steps(self) -> Iterator[tuple[int, int, int]]:
        """Yield `(index, start, end)` for each stride, where `index` is the step whose batches it uses."""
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
        """Return the group's flow at each step in `range(start, end)` that was not skipped."""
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

    def add_hvp(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        if self._noise:
            self._noise.note(by_weights, change, point.span)
        super().add_hvp(point, by_weights, direction, change)

    def should_continue(self, point: Point, by_weights: list[Tensor]) -> bool:
        self._taken += 1
        return self._taken % _POINTS_BETWEEN_SYNCS != 1 or self._is_stable(point, by_weights)

    def _is_stable(self, point: Point, by_weights: list[Tensor]) -> bool:
        """Record the adjoint's norm, and return False if it has doubled from its lowest value or has vanished.

        Off the real path, the Hessian has negative directions that training never met, and they make the adjoint
        explode.
        """
        measures = torch.stack([self.adjoint_norm(by_weights), self.last_factor])
        self.run.ranks.average_([measures])
        size, factor = measures.tolist()
        if point.span > 1 and factor > 0:
            self._sharpness.append((1 / factor - 1) / point.span)
        self._norms.append(size)
        if size > _STOP_AT_GROWTH * min(self._norms) and len(self._waypoints) <= len(self.run.steps):
            self._stopped_at = point.index
        return size > 0 and not self._stopped_at

    def warnings(self) -> list[str]:
        messages, steps = [], len(self.run.steps)
        if self._sharpness and median(self._sharpness) > _TOO_SHARP:
            messages.append(
                "The learning rate is at the edge of stability for this loss. Training there is often chaotic, so "
                "Shortcut's hypergradient may point in the wrong direction. Lower the learning rate."
            )
        if self.adaptive and steps <= SHORT_RUN and not self._is_small and self._FOLLOWS_SINGLE_STEPS:
            messages.append(
                "The run is too short for the optimizer's adaptive step sizes to settle, and the model too large for "
                "Shortcut to replay, so the hypergradient may point in the wrong direction. Pass reverse=Exact()."
            )
        if self._stopped_at > steps / 2 and min(self._norms) > self._norms[0] / 4:
            messages.append(
                "Shortcut became unstable and stopped within the last half of training, so the hypergradient "
                "leaves out most of the run. Try a larger Shortcut(waypoints=...)."
            )
        return messages or self._warnings_about_noise()

    def _warnings_about_noise(self) -> list[str]:
        return [_NOISY] if self._noise and self._noise.is_too_large() else []


class UncheckedPass(StridedPass):
    """A `StridedPass` for long runs, which warns if it used an adaptive optimizer's last preconditioner throughout.

    An adaptive optimizer gets this pass when the changes of its preconditioner cannot be followed, for example because
    the model is large or the optimizer is not Adam.
    """

    def warnings(self) -> list[str]:
        unchecked = (
            "Shortcut used the optimizer's last preconditioner for the whole run, as if its adaptive step sizes never "
            "changed. That usually tunes well. Check it with compare_to_exact; setting reverse_steps silences this."
        )
        return super().warnings() + [unchecked] * self.adaptive


class DampedPass(StridedPass):
    """A `StridedPass` that damps every stride, even one of a single step.

    Where the batches are noisy, undamped steps bias the tuned penalties downwards. Damping overstates the
    hypergradient's norm at high learning rates, but the default update of penalties does not depend on that norm.
    """

    _FOLLOWS_SINGLE_STEPS = False
