"""`Exact`: the true derivative of a training run, computed from checkpoints.

A checkpoint here is a `Snapshot` kept during training, not a Lightning file. A segment is the steps from one checkpoint
to the next. The reverse pass replays the last segment, walks back through its steps, and moves to the one before.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import distance, dot, host_copy_of
from lightning_drmad.drmad.reverse.adjoint import run_reverse
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics, LossAudit
from lightning_drmad.drmad.reverse.graph_cache import GraphCache
from lightning_drmad.drmad.reverse.method import Adjoint, FitInfo, Point, Reverse, ReversePass, TakeSnapshot, Trajectory
from lightning_drmad.drmad.reverse.optimizer_copy import OptimizerCopy
from lightning_drmad.drmad.reverse.rules.rule import GroupStep, State
from lightning_drmad.drmad.reverse.run import Run, Snapshot, host_buffers, host_state
from lightning_drmad.drmad.reverse.step_gradients import BatchGraph, StepGraph, step_gradient
from lightning_drmad.drmad.reverse.store import Receipt, Store, checked_budget
from lightning_drmad.kinds.effects import Accumulators

_SHORTEST_INTERVAL = 4  # steps between checkpoints
_LARGEST_GRAPHS = 2**27  # the most bytes that one segment's graphs may take


class Exact(Reverse):
    """The reverse method that computes the true hypergradient of the whole training run.

    It stores checkpoints during training, then replays the steps between them and differentiates each one. Choose it
    for short runs, to tune `LearningRate`, or to check an approximate method. A fit takes about two or three times as
    long as a plain one, and memory grows with the square root of the number of steps.

    It needs training steps that give the same result when they are run again. If training is chaotic, even the true
    derivative holds only for tiny changes, and you get a warning.

    Args:
        memory_budget: The bytes of checkpoints to keep in memory; the rest go to disk. By default there is no limit.
            Autograd graphs of replayed steps take extra memory, up to the smaller of this budget and 128 MB.
        spill_dir: The folder for checkpoints beyond the budget; by default the system's temporary folder. No file is
            left in it.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, Exact
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l2": L2()}, reverse=Exact())
        >>> trainer = Trainer(max_steps=20, callbacks=[drmad], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["l2/net.0.weight"].shape
        torch.Size([8])
    """

    def __init__(self, *, memory_budget: float | None = None, spill_dir: str | os.PathLike[str] | None = None) -> None:
        self.memory_budget = checked_budget(memory_budget)
        self.spill_dir = spill_dir

    def differentiates(self, setting: str) -> bool:
        return True

    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        return Checkpoints(self.memory_budget, self.spill_dir)


class Checkpoints(Trajectory):
    """The trajectory of `Exact`: full snapshots at even intervals of about the square root of the step count.

    The length of the run is not known in advance, so as it grows the interval doubles and every other checkpoint is
    dropped.
    """

    stored_as = "_Checkpoints"

    def __init__(
        self, budget: int | None, folder: str | os.PathLike[str] | None, interval: int = _SHORTEST_INTERVAL
    ) -> None:
        self.store = Store(budget, folder)
        self.graph_budget = _LARGEST_GRAPHS if budget is None else min(_LARGEST_GRAPHS, budget)
        self.kept: dict[int, Receipt] = {}
        self.interval = interval

    def watches(self, index: int) -> bool:
        return True

    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        if index == 0:
            self.first = take_snapshot(state=True)
            return
        while index > 2 * self.interval**2:
            self.interval *= 2
            for dropped in [kept for kept in self.kept if kept % self.interval]:
                self.store.drop(self.kept.pop(dropped))
        if index % self.interval == 0 and index not in self.kept:
            self.kept[index] = self.store.put(take_snapshot(state=True))

    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        reverse_pass = ExactPass(run, self, final, objective.statistics, len(run.steps), [{} for _ in final.weights])
        return run_reverse(reverse_pass, final.weights, objective)

    def saved(self) -> dict[str, Any]:
        # The other checkpoints can be replayed from the first, which keeps Lightning's files small.
        return {"first": tuple(self.first)}

    def resume(self, saved: dict[str, Any]) -> None:
        self.first = Snapshot(*saved["first"])

    def close(self) -> None:
        self.kept.clear()
        self.store.close()


@dataclass
class _ReplayedPoint(Point):
    """A point of the real run, with the optimizer's state before and after its step, and the weights after it."""

    before: list[State] = field(default_factory=list)
    after: list[State] = field(default_factory=list)
    next_weights: list[Tensor] = field(default_factory=list)


#: A replayed step: a receipt for its snapshot and gradient, and its graph if that was kept.
_ReplayedStep = tuple[Receipt, StepGraph | None]


class ExactPass(ReversePass):
    """The reverse pass that visits every step before `end`, at the weights that training really had."""

    exact = True

    def __init__(
        self,
        run: Run,
        trajectory: Checkpoints,
        final: Snapshot,
        statistics: RunningStatistics,
        end: int,
        by_state: list[dict[str, Tensor]],
    ) -> None:
        """`final` is the snapshot just before step `end`, and `by_state` the derivatives by its optimizer state."""
        super().__init__(run)
        self._trajectory, self._store = trajectory, trajectory.store
        self._final, self._end, self._by_state = final, end, by_state
        self._graphs = GraphCache(run, statistics, trajectory.graph_budget)

    def batch_order(self) -> tuple[list[int], int]:
        steps, interval = range(self._end), self._trajectory.interval
        return [index for start in reversed(steps[::interval]) for index in steps[start : start + interval]], interval

    def points(self) -> Iterator[Point]:
        run, trajectory, end, later = self.run, self._trajectory, self._end, self._final
        after, next_weights = [run.placed_state(state) for state in later.state], run.placed(later.weights)
        while end > 0:
            start = max((index for index in trajectory.kept if index < end), default=0)
            snapshot = self._store.get(trajectory.kept[start]) if start else trajectory.first
            if end - start > trajectory.interval:  # checkpoints are missing, as after a resumed fit
                self._rebuild_checkpoints(start, end, snapshot)
                continue
            segment = self._segment(start, end, snapshot, later)
            for index in reversed(range(start, end)):
                kept, graph = segment.pop()
                later, gradient = self._store.take(kept)
                run.replay.load_buffers(later.buffers)
                weights, before = run.placed(later.weights), [run.placed_state(state) for state in later.state]
                yield _ReplayedPoint(
                    index, weights, 1, gradient and run.placed(gradient), True, graph, before, after, next_weights
                )
                after, next_weights = before, weights
            if start:
                self._store.drop(trajectory.kept.pop(start))
            end = start

    def load_point(self, point: Point, adjoint: Adjoint) -> None:
        self.run.load_keeping_graphs(point.weights)

    def _advance(
        self, optimizer_copy: OptimizerCopy, index: int, audit: LossAudit, *, keeps_graph: bool
    ) -> tuple[list[Tensor] | None, StepGraph | None]:
        """Replay one step. Return its gradient if the reverse pass will need it, and its graph if `keeps_graph`."""
        self.run.load_keeping_graphs(optimizer_copy.weights)
        graph = self._graphs.of_step(index) if keeps_graph else None
        gradient, losses = step_gradient(self.run, index, optimizer_copy.weights, graph)
        audit.note(index, losses)
        needed = host_copy_of(gradient) if self.run.steps[index].clipping or not self.run.rule.linear else None
        optimizer_copy.step(index, gradient)
        return needed, graph

    def _snapshot(self, optimizer_copy: OptimizerCopy, *, state_values: bool) -> Snapshot:
        state = [host_state(state) if state_values else dict.fromkeys(state) for state in optimizer_copy.state]
        return Snapshot(host_copy_of(optimizer_copy.weights), state, host_buffers(self.run.replay.buffers()))

    def _rebuild_checkpoints(self, start: int, end: int, snapshot: Snapshot) -> None:
        """Replay from `start` towards `end`, and store the checkpoints that are missing in between."""
        optimizer_copy, audit = OptimizerCopy(self.run, snapshot), LossAudit(self.run)
        interval = self._trajectory.interval
        self.run.replay.load_buffers(snapshot.buffers)
        for index in range(start, (end - 1) // interval * interval):
            self._advance(optimizer_copy, index, audit, keeps_graph=False)
            if (index + 1) % interval == 0:
                self._trajectory.kept[index + 1] = self._store.put(self._snapshot(optimizer_copy, state_values=True))
                audit.settle()

    def _segment(self, start: int, end: int, snapshot: Snapshot, expected: Snapshot) -> list[_ReplayedStep]:
        """Replay one segment and return its steps, keeping as many of their graphs as fit.

        Twice-differentiable kernels can round differently from training's. So if a replay with graphs fails a check, it
        is repeated without them.
        """
        segment: list[_ReplayedStep] = []
        if capacity := min(self._graphs.capacity(start, snapshot), end - start):
            with suppress(DrMADError):
                self._replay(range(start, end), snapshot, expected, segment, with_graphs=capacity)
                if self._graphs.are_valid(self._oldest_graph(start, segment)):
                    return segment
            self._graphs.disable()
            while segment:
                self._store.drop(segment.pop()[0])
        self._replay(range(start, end), snapshot, expected, segment, with_graphs=0)
        return segment

    def _oldest_graph(self, start: int, segment: list[_ReplayedStep]) -> Iterator[tuple[int, Snapshot, BatchGraph]]:
        with_graphs = [(index, kept, graph[0]) for index, (kept, graph) in enumerate(segment, start) if graph]
        return ((index, self._store.get(kept)[0], graph) for index, kept, graph in with_graphs[:1])

    def _replay(
        self, steps: range, snapshot: Snapshot, expected: Snapshot, into: list[_ReplayedStep], with_graphs: int
    ) -> None:
        """Replay `steps` from `snapshot`, append them to `into`, and check that they lead to `expected`.

        The last `with_graphs` steps keep their graphs.
        """
        optimizer_copy, audit, tolerance = OptimizerCopy(self.run, snapshot), LossAudit(self.run), self.run.tolerance
        self.run.replay.load_buffers(snapshot.buffers)
        for index in steps:
            here = self._snapshot(optimizer_copy, state_values=not self.run.rule.linear)
            gradient, graph = self._advance(optimizer_copy, index, audit, keeps_graph=steps.stop - index <= with_graphs)
            into.append((self._store.put((here, gradient)), graph))
        audit.settle()
        if tolerance is not None:
            rounding = 4 * torch.finfo(optimizer_copy.weights[0].dtype).eps
            allowed = 10 * tolerance * distance(snapshot.weights, expected.weights)
            allowed += rounding * get_total_norm(expected.weights)
            replayed = [weight.cpu() for weight in optimizer_copy.weights]
            with self.run.ranks.together():
                gap = distance(replayed, expected.weights)
                if gap > allowed and not self.run.rule.linear:
                    gradients = (self._store.get(kept)[1] for kept, _ in into)
                    gap = _distance_without_noise(replayed, expected.weights, gradients, rounding)
                if gap > allowed:
                    raise DrMADError(
                        f"Replaying steps {steps.start} to {steps.stop - 1} did not lead to the weights that training "
                        "reached. Something other than the loss and the optimizer changed the weights or gradients "
                        "there, such as a hook that clips, clamps or prunes. Remove it; for clipping, use "
                        "Trainer(gradient_clip_val=...)."
                    )

    def pull_back_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
        assert isinstance(point, _ReplayedPoint)
        run, step = self.run, self.run.steps[point.index]
        if run.effects.tuned_settings and run.rule.proportional_to_rate:
            move = torch._foreach_sub(point.next_weights, point.weights)
            run.effects.pull_back_settings({"lr": dot(by_weights, move)}, point.index, sums)
        gradient = step.clipping.apply(point.gradient) if step.clipping and point.gradient else point.gradient
        direction = {index: torch.zeros_like(by_weights[index]) for index in step.idle}
        moving = run.moving(point.index)
        group_steps = [
            GroupStep(
                settings,
                weights=[point.weights[i] for i in group],
                gradients=[gradient[i] for i in group] if gradient else [],
                before=[point.before[i] for i in group],
                after=[point.after[i] for i in group],
                by_weights=[by_weights[i] for i in group],
                by_state=[self._by_state[i] for i in group],
            )
            for settings, group in moving
        ]
        if moving:
            by_gradients, by_log_settings = run.rule.pull_back_groups(group_steps, run.effects.tuned_settings)
            direction.update(zip((i for _, group in moving for i in group), by_gradients))
            run.effects.pull_back_settings(by_log_settings, point.index, sums)
        return [direction[index] for index in range(len(by_weights))]

    def add_hvp(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        torch._foreach_add_(by_weights, change)


def _distance_without_noise(
    replayed: list[Tensor], expected: list[Tensor], gradients: Iterable[list[Tensor]], rounding: float
) -> Tensor:
    """Return the distance without the weights whose every gradient was rounding noise, like a bias before a BatchNorm.

    Adam scales that noise up to whole steps, which another processor cannot repeat, and which the loss ignores.
    """
    matters = [torch.zeros_like(weight, dtype=torch.bool) for weight in replayed]
    for gradient in gradients:
        noise = rounding * get_total_norm(gradient)
        for mask, part in zip(matters, gradient):
            mask |= part.abs() > noise
    return get_total_norm([(found - wanted) * mask for found, wanted, mask in zip(replayed, expected, matters)])
