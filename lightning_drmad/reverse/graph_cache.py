"""Keeps the graphs of a replayed segment, so that no step is run again on the way back."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.step_gradients import BatchGraph, StepGraph, batch_graph, step_graph, weight_products
from lightning_drmad.tensors import bytes_of, distance, is_plain, is_weight, norm, zeros_for_none

_AGREEMENT = 1e-4


class GraphCache:
    def __init__(self, run: Run, statistics: RunningStatistics, budget: int) -> None:
        self._run, self._statistics = run, statistics
        # Under autocast, only a replay with no second derivative rounds as training did.
        self._budget = 0 if run.replay.mixed_precision else budget
        self._size: int | None = None
        self._verified = False

    def give_up(self) -> None:
        """Keep no more graphs."""
        self._budget = 0

    def of_step(self, index: int) -> StepGraph:
        """The graphs of one step's batches. The model must hold the step's weights."""
        return step_graph(self._run, index, self._statistics)

    def room(self, index: int, start: Snapshot) -> int:
        """How many steps' graphs fit, judged by the first step that is asked about, which begins at `start`."""
        if self._size is None and self._budget > 2 * bytes_of(self._run.parameters):
            self._size = self._measured_size(index, start)
        return self._budget // self._size if self._size else 0

    def _measured_size(self, index: int, start: Snapshot) -> int:
        sizes = [2 * bytes_of(self._run.parameters)]

        def count(saved: Tensor) -> Tensor:
            sizes.append(saved.nbytes if is_plain(saved) and not is_weight(saved) else 0)
            return saved.detach()

        self._arrive(start)
        with torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
            self.of_step(index)
        return max(self._run.ranks.gather(sum(sizes)))

    def are_sound(self, oldest: Iterable[tuple[int, Snapshot, BatchGraph]]) -> bool:
        """Compare the first segment's oldest graph with a fresh one, since later steps may have changed its tensors."""
        if self._verified:
            return True
        agreements = [self._agrees(*graph) for graph in oldest]
        self._verified = bool(agreements)
        return all(self._run.ranks.gather(all(agreements)))

    def _agrees(self, index: int, start: Snapshot, graph: BatchGraph) -> bool:
        run = self._run
        self._arrive(start)
        direction = run.placed(start.weights)
        try:
            kept = zeros_for_none(weight_products(run, graph, direction), direction)
        except RuntimeError:
            kept = None
        fresh = zeros_for_none(weight_products(run, batch_graph(run, index, 0, self._statistics), direction), direction)
        return kept is not None and bool(distance(kept, fresh) <= _AGREEMENT * norm(fresh))

    def _arrive(self, snapshot: Snapshot) -> None:
        self._run.load_unnoticed(self._run.placed(snapshot.weights))
        self._run.replay.load_buffers(snapshot.buffers)
