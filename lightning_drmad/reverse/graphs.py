"""Keeps the graphs of a replayed segment, which saves running each step a second time on the way back."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_drmad.reverse.derivatives import StepGraph, batch_graph, step_graph, weight_products
from lightning_drmad.reverse.normalisation import RunningStatistics
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.vectors import bytes_of, distance, norm
from lightning_drmad.tracing.saving import is_plain, is_weight

_AGREEMENT = 1e-4


class Graphs:
    def __init__(self, run: Run, statistics: RunningStatistics, budget: int) -> None:
        self._run, self._statistics = run, statistics
        # Under autocast, only a replay with no second derivative rounds as training did.
        self._budget = 0 if run.replay.mixed_precision else budget
        self._size: int | None = None
        self._verified = False

    def give_up(self) -> None:
        self._budget = 0

    def of_step(self, index: int) -> StepGraph:
        """The model must hold the step's weights."""
        return step_graph(self._run, index, self._statistics)

    def room(self, index: int, start: Snapshot) -> int:
        """How many steps' graphs fit, judged by the first step that is asked about, which begins at `start`."""
        if self._size is None and self._budget > 2 * bytes_of(self._run.parameters):
            sizes = [2 * bytes_of(self._run.parameters)]

            def count(saved: Tensor) -> Tensor:
                sizes.append(saved.nbytes if is_plain(saved) and not is_weight(saved) else 0)
                return saved.detach()

            self._arrive(start)
            with torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
                self.of_step(index)
            self._size = max(self._run.ranks.gather(sum(sizes)))
        return self._budget // self._size if self._size else 0

    def are_sound(self, index: int, start: Snapshot, graph: StepGraph) -> bool:
        """Once, compare a segment's oldest graph with a fresh one: later steps may have changed what it holds."""
        if self._verified or not graph:
            return True
        run, self._verified = self._run, True
        self._arrive(start)
        direction = run.placed(start.weights)
        try:
            kept = weight_products(run, graph[0], direction)
        except RuntimeError:
            kept = None
        fresh = weight_products(run, batch_graph(run, index, 0, self._statistics), direction)
        return all(run.ranks.gather(kept is not None and bool(distance(kept, fresh) <= _AGREEMENT * norm(fresh))))

    def _arrive(self, snapshot: Snapshot) -> None:
        self._run.load_unnoticed(self._run.placed(snapshot.weights))
        self._run.replay.load_buffers(snapshot.buffers)
