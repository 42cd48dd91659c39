"""The true derivative, by checkpoints and replay."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.effects import Sums
from lightning_drmad.reverse.adjoint import run_reverse
from lightning_drmad.reverse.derivatives import step_gradient
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.losses import LossAudit
from lightning_drmad.reverse.method import ObjectiveGradient, Path, Point, Reverse, TakeSnapshot, Walk
from lightning_drmad.reverse.rules.base import GroupStep, State
from lightning_drmad.reverse.run import Run, Snapshot, copy_state
from lightning_drmad.reverse.store import Kept, Store
from lightning_drmad.reverse.twin import Twin
from lightning_drmad.reverse.vectors import copy_of, distance, dot, norm

_SHORTEST_INTERVAL = 4


class Exact(Reverse):
    """The true derivative of the whole run: checkpoints on the way out, replay and a double backward on the way back.

    Choose it for short runs, for `LearningRate`, or to check `Shortcut`. It costs about three more trainings, and
    memory that grows with the square root of the step count.

    Args:
        memory_budget: Bytes of checkpoints to keep in memory. The rest go to disk. By default there is no limit.
        spill_dir: The folder for that; by default the system's temporary one. Nothing is left in it.
    """

    tunes_learning_rate = True

    def __init__(self, *, memory_budget: float | None = None, spill_dir: str | os.PathLike[str] | None = None) -> None:
        if memory_budget is not None and not (isinstance(memory_budget, int | float) and 0 <= memory_budget < math.inf):
            raise DrMADError(f"memory_budget is a number of bytes, such as 2e9; got {memory_budget!r}.")
        self.memory_budget = None if memory_budget is None else int(memory_budget)
        self.spill_dir = spill_dir

    def new_path(self) -> Path:
        return _Checkpoints(Store(self.memory_budget, self.spill_dir))


class _Checkpoints(Path):
    """Evenly spaced, and thinned as the run grows, because its length is not known in advance."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.kept: dict[int, Kept] = {}
        self.interval = _SHORTEST_INTERVAL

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
        return run_reverse(_Replayed(run, self, final), final.weights, objective)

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


class _Replayed(Walk):
    exact = True

    def __init__(self, run: Run, path: _Checkpoints, final: Snapshot) -> None:
        super().__init__(run)
        self._path, self._store, self._final = path, path.store, final
        self._by_state: list[dict[str, Tensor]] = [{} for _ in final.weights]

    def points(self) -> Iterator[Point]:
        path, end, later = self._path, len(self.run.steps), self._final
        while end > 0:
            start = max((index for index in path.kept if index < end), default=0)
            snapshot = self._store.get(path.kept[start]) if start else path.first
            if end - start > path.interval:  # after a resumed fit
                self._rebuild_checkpoints(start, end, snapshot)
                continue
            segment = self._replay_segment(start, end, snapshot, later)
            for index in reversed(range(start, end)):
                here, gradient = self._store.take(segment.pop())
                self.run.replay.load_buffers(here.buffers)
                yield _Visited(index, here.weights, 1, gradient, True, here.state, later.state, later.weights)
                later = here
            if start:
                self._store.drop(path.kept.pop(start))
            end = start

    def _advance(self, twin: Twin, index: int, audit: LossAudit) -> list[Tensor] | None:
        """Take one step. Return its gradient if the way back needs it."""
        self.run.load(twin.weights)
        gradient, losses = step_gradient(self.run, index, twin.weights)
        audit.note(index, losses)
        needed = copy_of(gradient) if self.run.steps[index].clipping or not self.run.rule.linear else None
        twin.step(index, gradient)
        return needed

    def _snapshot(self, twin: Twin, *, state_values: bool) -> Snapshot:
        state = [copy_state(state) if state_values else dict.fromkeys(state) for state in twin.state]
        return Snapshot(copy_of(twin.weights), state, self.run.replay.buffers())

    def _rebuild_checkpoints(self, start: int, end: int, snapshot: Snapshot) -> None:
        twin, audit = Twin(self.run, snapshot), LossAudit(self.run)
        self.run.replay.load_buffers(snapshot.buffers)
        for index in range(start, end - 1):
            self._advance(twin, index, audit)
            if (index + 1) % self._path.interval == 0:
                self._path.kept[index + 1] = self._store.put(self._snapshot(twin, state_values=True))
                audit.settle()

    def _replay_segment(self, start: int, end: int, snapshot: Snapshot, expected: Snapshot) -> list[Kept]:
        twin, audit, segment = Twin(self.run, snapshot), LossAudit(self.run), []
        self.run.replay.load_buffers(snapshot.buffers)
        for index in range(start, end):
            here = self._snapshot(twin, state_values=not self.run.rule.linear)
            segment.append(self._store.put((here, self._advance(twin, index, audit))))
        audit.settle()
        if self.run.tolerance is not None:
            rounding = 4 * torch.finfo(twin.weights[0].dtype).eps * norm(expected.weights)
            allowed = 10 * self.run.tolerance * distance(snapshot.weights, expected.weights) + rounding
            with self.run.ranks.together():
                if distance(twin.weights, expected.weights) > allowed:
                    raise DrMADError(
                        f"Replaying steps {start} to {end - 1} did not lead to the weights that training reached. "
                        "Something other than the loss and the optimizer changed the weights or gradients there, such "
                        "as a hook that clips, clamps or prunes. Remove it; for clipping, use "
                        "Trainer(gradient_clip_val=...)."
                    )
        return segment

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
