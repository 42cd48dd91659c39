"""Keeps the graphs of a replayed segment, traced or autograd's, so that no step is run again on the way back."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_drmad.reverse.derivatives import BatchGraph, StepGraph, batch_graph, step_graph, weight_products
from lightning_drmad.reverse.normalisation import RunningStatistics
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.traces import Trace
from lightning_drmad.reverse.vectors import bytes_of, distance, norm, zeros_for_none
from lightning_drmad.tracing.saving import is_plain, is_weight

_AGREEMENT = 1e-4
_FEWEST_STEPS_TO_TRACE = 100  # tracing costs about as much as it saves in these
_TRACE_TOLERANCE = 1e-5


class Graphs:
    def __init__(self, run: Run, statistics: RunningStatistics, budget: int) -> None:
        self._run, self._statistics = run, statistics
        # Under autocast, only a replay with no second derivative rounds as training did.
        self._budget = 0 if run.replay.mixed_precision else budget
        self._size: int | None = None
        self._verified = False
        self._trace: Trace | None = None
        self._traces = False  # on any rank

    def give_up(self) -> None:
        """First on the trace, and then on graphs."""
        if not self._traces:
            self._budget = 0
        self._trace, self._traces, self._verified = None, False, False

    @property
    def tolerance(self) -> float | None:
        """For a replay with these graphs."""
        return min(self._run.tolerance or 0, _TRACE_TOLERANCE) if self._traces else self._run.tolerance

    def of_step(self, index: int) -> StepGraph:
        """The model must hold the step's weights."""
        if self._trace is None:
            return step_graph(self._run, index, self._statistics)
        return [self._trace.batch_graph(index, position) for position in range(len(self._run.steps[index].losses))]

    def room(self, index: int, start: Snapshot) -> int:
        """How many steps' graphs fit, judged by the first step that is asked about, which begins at `start`."""
        if self._size is None and self._budget > 2 * bytes_of(self._run.parameters):
            self._size = self._measured_size(index, start)
            if self._size <= self._budget:
                self._try_tracing(index, start)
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

    def _try_tracing(self, index: int, start: Snapshot) -> None:
        run = self._run
        # A value of zero may leave no mark on the loss, and running statistics are followed in autograd's graph.
        unchecked = run.tolerance is None or run.effects.exposed or self._statistics.matter()
        if unchecked or index < _FEWEST_STEPS_TO_TRACE:
            return
        self._arrive(start)
        self._trace = Trace.of(run, index, self._statistics) if run.steps[index].losses else None
        self._traces = any(run.ranks.gather(self._trace is not None))

    def are_sound(self, ends: Iterable[tuple[int, Snapshot, BatchGraph]]) -> bool:
        """Once, compare a segment's oldest and newest graphs with fresh ones.

        Later steps may have changed what the oldest holds, and a trace must hold for another step than its own.
        """
        if self._verified:
            return True
        agreements = [self._agrees(*end) for end in ends]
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
