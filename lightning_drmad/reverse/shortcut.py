"""The default reverse pass."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from statistics import median

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.checkpoints import Checkpoints
from lightning_drmad.reverse.compiled import Compiler
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.flow import FlowWalk, Gains, single_step_gains
from lightning_drmad.reverse.method import Adjoint, ObjectiveGradient, Outlook, Path, Point, Reverse, StepBack, Walk
from lightning_drmad.reverse.rules.base import OptimizerRule, Settings
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.store import Store, checked_budget
from lightning_drmad.reverse.vectors import bytes_of, copy_of
from lightning_drmad.reverse.waypoints import EVERY_STEP_UNTIL, Waypoints

_USUAL_BUDGET = 2**26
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
        memory_budget: Bytes of waypoints to keep in the host's memory. The rest go to disk. By default 64 MB when
            training on the CPU, and no limit on an accelerator.
        spill_dir: The folder for that; by default the system's temporary one. Nothing is left in it.
    """

    def __init__(
        self,
        *,
        waypoints: int = 16,
        reverse_steps: int | None = None,
        compile: bool = False,
        memory_budget: float | None = None,
        spill_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(waypoints, int) or waypoints < 2:
            raise DrMADError(f"waypoints counts the first and last weights, so it is at least 2; got {waypoints!r}.")
        if reverse_steps is not None and (not isinstance(reverse_steps, int) or reverse_steps < 1):
            raise DrMADError(f"reverse_steps must be a whole number, at least 1, or None; got {reverse_steps!r}.")
        self.waypoints, self.reverse_steps, self.compile = waypoints, reverse_steps, compile
        self.memory_budget, self.spill_dir = checked_budget(memory_budget), spill_dir
        self._compiler = Compiler() if compile else None

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        rule.flow(settings)

    def new_path(self, outlook: Outlook) -> Path:
        usual = None if outlook.on_accelerator else _USUAL_BUDGET
        store = Store(usual if self.memory_budget is None else self.memory_budget, self.spill_dir)
        may_replay = self.reverse_steps is None and self.waypoints > 2 and not self.compile
        return (_ReplayedIfShort if may_replay else Waypoints)(self.waypoints, self._new_walk, outlook, store)

    def _new_walk(self, run: Run, waypoints: Mapping[int, Snapshot], final: Snapshot) -> Walk:
        # A stride skips batches, and an example's weight learns only from the batches that it is in.
        steps = len(run.steps)
        budget = self.reverse_steps or (steps if run.effects.example_weights else max(100, steps // 5))
        return _Strided(run, waypoints, final, growing_strides(steps, budget), self._compiler)


class _ReplayedIfShort(Waypoints):
    """Early on, an adaptive optimizer's preconditioner changes at every step, and moves with the gradient.

    No fixed one can stand for that, so a short run of a small model is replayed as `Exact` would.
    """

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        if not run.rule.linear and len(run.steps) <= EVERY_STEP_UNTIL and self.first.state:
            interval = max(math.isqrt(len(run.steps)), _USUAL_BUDGET // (4 * bytes_of(run.parameters)))
            checkpoints = Checkpoints(None, None, interval)
            checkpoints.first = self.first
            with suppress(DrMADError):  # the straight lines need no exact replay
                own = ObjectiveGradient(
                    copy_of(objective.by_parameters), objective.by_values, objective.statistics.copy()
                )
                found = checkpoints.reverse(run, final, own)
                if any(hypergradient.any() for hypergradient in found[0].values()):  # a sign optimizer's is zero
                    return found
        return super().reverse(run, final, objective)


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
    def __init__(
        self,
        run: Run,
        waypoints: Mapping[int, Snapshot],
        final: Snapshot,
        strides: list[int],
        compiler: Compiler | None,
    ) -> None:
        super().__init__(run, waypoints, final, in_place=compiler is None)
        self._strides, self._compiler = strides, compiler
        self._taken = self._stopped_at = 0
        self._sizes: list[float] = []
        self._sharpness: list[float] = []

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
        if self.adaptive and steps <= EVERY_STEP_UNTIL and not self._is_small:
            doubts.append(
                "The run is too short for one preconditioner to stand for the optimizer's, and the model too large to "
                "replay, so the shortcut's hypergradient may point elsewhere. Train longer, or pass reverse=Exact()."
            )
        if self._stopped_at > steps / 2 and min(self._sizes) > self._sizes[0] / 4:
            doubts.append(
                "The shortcut became unstable and stopped within the last half of training, so the hypergradient "
                "leaves out most of the run. Give Shortcut more waypoints, or pass reverse=Exact()."
            )
        return doubts
