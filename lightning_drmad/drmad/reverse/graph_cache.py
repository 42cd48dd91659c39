"""Lets `Exact` keep the autograd graphs of the steps that it replays, so that it need not run them a second time."""

from __future__ import annotations

from collections.abc import Iterable

from torch.nn.utils import get_total_norm

from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.autodiff.saved_tensors import SavedBytes
from lightning_drmad.base.tensors import bytes_of, distance, zeros_for_none
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.step_gradients import BatchGraph, StepGraph, batch_graph, step_graph, weight_products

_AGREEMENT = 1e-4  # the relative difference allowed between a kept graph's product and a fresh one's


class GraphCache:
    """Builds the graphs of replayed steps, and decides how many fit in `budget` bytes and whether they stay valid.

    The caller holds the graphs themselves.
    """

    def __init__(self, run: Run, statistics: RunningStatistics, budget: int) -> None:
        self._run, self._statistics = run, statistics
        # Under autocast, only a replay with no second derivative rounds as training did.
        self._budget = 0 if run.replay.mixed_precision else budget
        self._size: int | None = None
        self._verified = False

    def disable(self) -> None:
        """Make `capacity` zero for the rest of the pass."""
        self._budget = 0

    def of_step(self, index: int) -> StepGraph:
        """Return the graphs of one step's batches. The model must hold that step's weights."""
        return step_graph(self._run, index, self._statistics)

    def capacity(self, index: int, start: Snapshot) -> int:
        """Return how many steps' graphs fit in the budget.

        The first call measures one graph by running step `index` from the snapshot `start`. Later calls reuse that
        size.
        """
        if self._size is None and self._budget > 2 * bytes_of(self._run.parameters):
            self._size = self._measured_size(index, start)
        return self._budget // self._size if self._size else 0

    def _measured_size(self, index: int, start: Snapshot) -> int:
        self._load(start)
        with SavedBytes() as saved:
            self.of_step(index)
        return max(self._run.ranks.gather(2 * bytes_of(self._run.parameters) + saved.size))

    def are_valid(self, oldest: Iterable[tuple[int, Snapshot, BatchGraph]]) -> bool:
        """Return whether a kept graph gives the same Hessian-vector product as a fresh one, on every rank.

        Later steps may have overwritten tensors that a graph saved. The oldest graph of a segment is the most exposed
        to that, and it is checked for the first segment only.
        """
        if self._verified:
            return True
        agreements = [self._agrees(*graph) for graph in oldest]
        self._verified = bool(agreements)
        return all(self._run.ranks.gather(all(agreements)))

    def _agrees(self, index: int, start: Snapshot, graph: BatchGraph) -> bool:
        run = self._run
        self._load(start)
        direction = run.placed(start.weights)
        try:
            kept = zeros_for_none(weight_products(run, graph, direction), direction)
        except RuntimeError:
            kept = None
        fresh = zeros_for_none(weight_products(run, batch_graph(run, index, 0, self._statistics), direction), direction)
        return kept is not None and bool(distance(kept, fresh) <= _AGREEMENT * get_total_norm(fresh))

    def _load(self, snapshot: Snapshot) -> None:
        self._run.load_keeping_graphs(self._run.placed(snapshot.weights))
        self._run.replay.load_buffers(snapshot.buffers)
