"""Replays steps from a trace of one of them, which skips the user's Python and autograd's bookkeeping.

A trace freezes whatever is not a tensor. So it serves only on the real path, where each step's loss and each segment's
last weights show whether it still stands for the step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten

from lightning_drmad.reverse.derivatives import BatchGraph, batch_graph, graph_of_batch, weight_products
from lightning_drmad.reverse.normalisation import RunningStatistics
from lightning_drmad.reverse.run import Run
from lightning_drmad.tracing.programs import Program, Tensors, traced
from lightning_drmad.tracing.saving import is_plain


@dataclass(frozen=True)
class Trace:
    run: Run
    statistics: RunningStatistics
    form: Any  # of the batches that it takes
    program: Program

    @classmethod
    def of(cls, run: Run, index: int, statistics: RunningStatistics) -> Trace | None:
        """The first batch of a step whose weights the model holds."""
        batch, window = run.replay.batch(index, 0), run.steps[index].window
        form, inputs = _form_and_tensors(batch, window)
        direction, graphs = [torch.zeros_like(parameter) for parameter in run.parameters], []

        def first() -> Tensors:
            graphs.append(graph_of_batch(run, batch, window, statistics))
            return [graphs[0].loss, *graphs[0].gradient]

        program = traced(first, inputs, lambda: weight_products(run, graphs[0], direction), direction)
        return None if program is None else cls(run, statistics, form, program)

    def batch_graph(self, index: int, position: int) -> BatchGraph:
        """A batch of another form, such as an epoch's short last one, runs the user's step."""
        run, window = self.run, self.run.steps[index].window
        batch = run.replay.batch(index, position)
        form, inputs = _form_and_tensors(batch, window)
        if form != self.form:
            return graph_of_batch(run, batch, window, self.statistics)
        try:
            (loss, *gradient), second = self.program(inputs)
        except (RuntimeError, IndexError):  # a frozen size may not fit this batch
            return batch_graph(run, index, position, self.statistics)
        assert loss is not None
        return BatchGraph(gradient, loss, [], partial(self._products, second))

    def _products(self, second: Callable[[Sequence[Tensor]], Tensors], direction: Sequence[Tensor]) -> Tensors:
        pairs = zip(direction, self.run.parameters)
        return second([v if v.stride() == p.stride() else torch.empty_like(p).copy_(v) for v, p in pairs])


def _form_and_tensors(batch: Any, window: int) -> tuple[Any, list[Tensor]]:
    leaves, structure = tree_flatten(batch)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor) and is_plain(leaf)]
    return (window, structure, [(x.shape, x.stride(), x.storage_offset(), x.dtype) for x in tensors]), tensors
