"""The path and the walk of the true derivative: checkpoints on the way out, and a replay of each segment."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.effects import Sums
from lightning_drmad.reverse.adjoint import run_reverse
from lightning_drmad.reverse.derivatives import BatchGraph, StepGraph, step_gradient
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.graphs import Graphs
from lightning_drmad.reverse.losses import LossAudit
from lightning_drmad.reverse.method import ObjectiveGradient, Path, Point, TakeSnapshot, Walk
from lightning_drmad.reverse.normalisation import RunningStatistics
from lightning_drmad.reverse.rules.base import GroupStep, State
from lightning_drmad.reverse.run import Run, Snapshot, host_buffers, host_state
from lightning_drmad.reverse.store import Kept, Store
from lightning_drmad.reverse.twin import Twin
from lightning_drmad.reverse.vectors import distance, dot, host_copy_of, norm

_SHORTEST_INTERVAL = 4
_LARGEST_GRAPHS = 2**27  # bytes


class Checkpoints(Path):
    """Evenly spaced, and thinned as the run grows, because its length is not known in advance."""

    stored_as = "_Checkpoints"

    def __init__(
        self, budget: int | None, folder: str | os.PathLike[str] | None, interval: int = _SHORTEST_INTERVAL
    ) -> None:
        self.store = Store(budget, folder)
        self.graph_budget = _LARGEST_GRAPHS if budget is None else min(_LARGEST_GRAPHS, budget)
        self.kept: dict[int, Kept] = {}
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
        walk = Retracing(run, self, final, objective.statistics, len(run.steps), [{} for _ in final.weights])
        return run_reverse(walk, final.weights, objective)

    def saved(self) -> dict[str, Any]:
        # The other checkpoints can be replayed from the first, which keeps Lightning's files small.
        return {"first": tuple(self.first)}

    def resume(self, saved: dict[str, Any]) -> None:
        self.first = Snapshot(*saved["first"])

    def close(self) -> None:
        self.kept.clear()
        self.store.close()


@dataclass
class _Visited(Point):
    before: list[State] = field(default_factory=list)
    after: list[State] = field(default_factory=list)
    next_weights: list[Tensor] = field(default_factory=list)


#: A replayed step: a receipt for its snapshot and gradient, and its graph if that was kept.
_Replay = tuple[Kept, StepGraph | None]


class Retracing(Walk):
    exact = True

    def __init__(
        self,
        run: Run,
        path: Checkpoints,
        final: Snapshot,
        statistics: RunningStatistics,
        end: int,
        by_state: list[dict[str, Tensor]],
    ) -> None:
        """`final` is training as it stood before step `end`, and `by_state` the derivatives by its optimizer state."""
        super().__init__(run)
        self._path, self._store, self._final, self._end, self._by_state = path, path.store, final, end, by_state
        self._graphs = Graphs(run, statistics, path.graph_budget)

    def itinerary(self) -> tuple[list[int], int]:
        steps, interval = range(self._end), self._path.interval
        return [index for start in reversed(steps[::interval]) for index in steps[start : start + interval]], interval

    def points(self) -> Iterator[Point]:
        run, path, end, later = self.run, self._path, self._end, self._final
        after, next_weights = [run.placed_state(state) for state in later.state], run.placed(later.weights)
        while end > 0:
            start = max((index for index in path.kept if index < end), default=0)
            snapshot = self._store.get(path.kept[start]) if start else path.first
            if end - start > path.interval:  # after a resumed fit
                self._rebuild_checkpoints(start, end, snapshot)
                continue
            segment = self._segment(start, end, snapshot, later)
            for index in reversed(range(start, end)):
                kept, graph = segment.pop()
                later, gradient = self._store.take(kept)
                run.replay.load_buffers(later.buffers)
                weights, before = run.placed(later.weights), [run.placed_state(state) for state in later.state]
                yield _Visited(
                    index, weights, 1, gradient and run.placed(gradient), True, graph, before, after, next_weights
                )
                after, next_weights = before, weights
            if start:
                self._store.drop(path.kept.pop(start))
            end = start

    def arrive(self, point: Point) -> None:
        self.run.load_unnoticed(point.weights)

    def _advance(
        self, twin: Twin, index: int, audit: LossAudit, *, keeps_graph: bool
    ) -> tuple[list[Tensor] | None, StepGraph | None]:
        """Take one step. Return its gradient if the way back needs it."""
        self.run.load_unnoticed(twin.weights)
        graph = self._graphs.of_step(index) if keeps_graph else None
        gradient, losses = step_gradient(self.run, index, twin.weights, graph)
        audit.note(index, losses)
        needed = host_copy_of(gradient) if self.run.steps[index].clipping or not self.run.rule.linear else None
        twin.step(index, gradient)
        return needed, graph

    def _snapshot(self, twin: Twin, *, state_values: bool) -> Snapshot:
        state = [host_state(state) if state_values else dict.fromkeys(state) for state in twin.state]
        return Snapshot(host_copy_of(twin.weights), state, host_buffers(self.run.replay.buffers()))

    def _rebuild_checkpoints(self, start: int, end: int, snapshot: Snapshot) -> None:
        twin, audit, interval = Twin(self.run, snapshot), LossAudit(self.run), self._path.interval
        self.run.replay.load_buffers(snapshot.buffers)
        for index in range(start, (end - 1) // interval * interval):
            self._advance(twin, index, audit, keeps_graph=False)
            if (index + 1) % interval == 0:
                self._path.kept[index + 1] = self._store.put(self._snapshot(twin, state_values=True))
                audit.settle()

    def _segment(self, start: int, end: int, snapshot: Snapshot, expected: Snapshot) -> list[_Replay]:
        """With graphs where they fit. Their kernels round otherwise than training's, so a failure is retried."""
        segment: list[_Replay] = []
        while room := min(self._graphs.room(start, snapshot), end - start):
            with suppress(DrMADError):
                self._replay(range(start, end), snapshot, expected, segment, with_graphs=room)
                if self._graphs.are_sound(self._oldest_and_newest_graphs(start, segment)):
                    return segment
            self._graphs.give_up()
            while segment:
                self._store.drop(segment.pop()[0])
        self._replay(range(start, end), snapshot, expected, segment, with_graphs=0)
        return segment

    def _oldest_and_newest_graphs(
        self, start: int, segment: list[_Replay]
    ) -> Iterator[tuple[int, Snapshot, BatchGraph]]:
        with_graphs = [(index, kept, graph[0]) for index, (kept, graph) in enumerate(segment, start) if graph]
        return ((index, self._store.get(kept)[0], graph) for index, kept, graph in with_graphs[:1] + with_graphs[-1:])

    def _replay(
        self, steps: range, snapshot: Snapshot, expected: Snapshot, into: list[_Replay], with_graphs: int
    ) -> None:
        tolerance = self._graphs.tolerance
        twin, audit = Twin(self.run, snapshot), LossAudit(replace(self.run, tolerance=tolerance))
        self.run.replay.load_buffers(snapshot.buffers)
        for index in steps:
            here = self._snapshot(twin, state_values=not self.run.rule.linear)
            gradient, graph = self._advance(twin, index, audit, keeps_graph=steps.stop - index <= with_graphs)
            into.append((self._store.put((here, gradient)), graph))
        audit.settle()
        if tolerance is not None:
            rounding = 4 * torch.finfo(twin.weights[0].dtype).eps * norm(expected.weights)
            allowed = 10 * tolerance * distance(snapshot.weights, expected.weights) + rounding
            with self.run.ranks.together():
                if distance([weight.cpu() for weight in twin.weights], expected.weights) > allowed:
                    raise DrMADError(
                        f"Replaying steps {steps.start} to {steps.stop - 1} did not lead to the weights that training "
                        "reached. Something other than the loss and the optimizer changed the weights or gradients "
                        "there, such as a hook that clips, clamps or prunes. Remove it; for clipping, use "
                        "Trainer(gradient_clip_val=...)."
                    )

    def through_update(self, point: Point, by_weights: list[Tensor], sums: Sums) -> list[Tensor]:
        assert isinstance(point, _Visited)
        run, step = self.run, self.run.steps[point.index]
        if run.effects.schedules and run.rule.proportional_to_rate:
            move = torch._foreach_sub(point.next_weights, point.weights)
            run.effects.pull_back_rate(dot(by_weights, move), point.index, sums)
        gradient = step.clipping.apply(point.gradient) if step.clipping and point.gradient else point.gradient
        factor = run.effects.rate_factor(point.index)
        direction = {index: torch.zeros_like(by_weights[index]) for index in step.idle}
        moving = run.moving(step)
        group_steps = [
            GroupStep(
                {**settings, "lr": settings["lr"] * factor},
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
            by_gradients, by_log_rate = run.rule.pull_back_groups(group_steps, by_rate=bool(run.effects.schedules))
            direction.update(zip((i for _, group in moving for i in group), by_gradients))
            if by_log_rate is not None:
                run.effects.pull_back_rate(by_log_rate, point.index, sums)
        return [direction[index] for index in range(len(by_weights))]

    def absorb(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        torch._foreach_add_(by_weights, change)
