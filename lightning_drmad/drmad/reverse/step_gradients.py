"""Recomputes the gradient of a recorded step, as plain tensors or as a graph that can be differentiated again."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.autodiff.derivatives import paired, products_of, with_own_memory
from lightning_drmad.autodiff.running_statistics import RunningStatistics, Update
from lightning_drmad.base.tensors import accumulate, zeros_for_none
from lightning_drmad.drmad.reverse.run import Run


class BatchGraph(NamedTuple):
    """One batch's share of a step's gradient, which can be differentiated again."""

    gradient: Sequence[Tensor | None]
    loss: Tensor
    updates: list[Update]  # of the running statistics


StepGraph = list[BatchGraph]


@torch.enable_grad()  # reading a batch also picks its examples' weights
def batch_graph(run: Run, index: int, position: int, statistics: RunningStatistics) -> BatchGraph:
    """Run one batch of step `index` at the model's present weights, and return its gradient with the graph."""
    batch, window = run.replay.batch(index, position), run.steps[index].window
    with statistics if statistics.matter() else nullcontext():
        loss = run.replay.loss(batch, twice_differentiable=True)
    scaled = loss if window == 1 else loss / window
    gradient = torch.autograd.grad(scaled, run.parameters, create_graph=True, allow_unused=True)
    return BatchGraph(gradient, loss.detach(), statistics.take_updates())


def step_graph(run: Run, index: int, statistics: RunningStatistics) -> StepGraph:
    """Return the `batch_graph` of each batch that step `index` accumulated."""
    return [batch_graph(run, index, position, statistics) for position in range(len(run.steps[index].losses))]


def weight_products(run: Run, graph: BatchGraph, direction: Sequence[Tensor]) -> Sequence[Tensor | None]:
    """Return the product of the batch's Hessian with `direction`. The graph is kept for further use."""
    return products_of([paired(graph.gradient, direction)], run.parameters, [], retain_graph=True).by_weights


def step_gradient(
    run: Run, index: int, weights: Sequence[Tensor], graph: StepGraph | None = None
) -> tuple[list[Tensor], list[Tensor]]:
    """Return one step's gradient, with the penalties and before clipping, and the losses of its batches.

    The gradient is taken from `graph` if there is one. Otherwise the step is run again, rounding as it did in training,
    and the model must already hold `weights`.
    """
    step = run.steps[index]
    total, losses = None, [batch.loss for batch in graph or ()]
    for batch in graph or ():
        total = accumulate(total, [g if g is None else g.detach().clone() for g in batch.gradient])
    for position in range(len(step.losses) if graph is None else 0):
        with torch.enable_grad():
            loss = run.replay.loss(run.replay.batch(index, position), twice_differentiable=False)
            scaled = loss if step.window == 1 else loss / step.window
            scaled = scaled if step.loss_scale == 1 else scaled * step.loss_scale
            total = accumulate(total, torch.autograd.grad(scaled, run.parameters, allow_unused=True))
        losses.append(loss.detach())
    gradient = with_own_memory(zeros_for_none(total or [None] * len(weights), weights), weights)
    if graph is None and step.loss_scale != 1:
        torch._foreach_div_(gradient, step.loss_scale)
    run.ranks.average_(gradient)
    completed: list[Tensor | None] = list(gradient)
    run.effects.complete_gradient(completed, weights, step.share, step.idle)
    return zeros_for_none(completed, weights), losses
