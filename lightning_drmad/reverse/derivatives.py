"""The gradient of one recorded step, and its derivative: the only places that run the user's loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.normalisation import RunningStatistics, Update
from lightning_drmad.reverse.run import Run
from lightning_drmad.reverse.vectors import accumulate, zeros_for_none
from lightning_drmad.tracing.stops import total_derivative

NO_SECOND_DERIVATIVE = (
    "The training step uses an operation with no second derivative{}, and a hypergradient needs one. Replace it with "
    "ordinary torch operations, or freeze the layers up to it."
)


class Products(NamedTuple):
    """For a direction v and the loss's gradient g: g, and the derivatives of `g · v` by weights and by values."""

    gradient: list[Tensor | None]
    by_weights: list[Tensor | None]
    by_values: list[Tensor | None]


@contextmanager
def naming_autograd_failures() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        text = str(error)
        if any(sign in text.lower() for sign in ("derivative for", "double backward", "differentiate twice")):
            raise DrMADError(NO_SECOND_DERIVATIVE.format(f" ({text.splitlines()[0]})")) from error
        raise


class BatchGraph(NamedTuple):
    """One batch's share of a step's gradient, which can be differentiated again."""

    gradient: Sequence[Tensor | None]
    loss: Tensor
    updates: list[Update]  # of the running statistics


StepGraph = list[BatchGraph]


def second_order(
    loss: Tensor, weights: Sequence[Tensor], values: Sequence[Tensor], direction: Sequence[Tensor]
) -> Products:
    """One double backward."""
    return _products(
        torch.autograd.grad(loss, weights, create_graph=True, allow_unused=True), weights, values, direction
    )


def _products(
    gradient: Sequence[Tensor | None],
    weights: Sequence[Tensor],
    values: Sequence[Tensor],
    direction: Sequence[Tensor],
    extra: Tensor | None = None,
    *,
    retain_graph: bool = False,
) -> Products:
    """The gradient of `extra` is added to both derivatives."""
    pairs = [(g.to_dense(), v) for g, v in zip(gradient, direction) if g is not None and g.requires_grad]
    if extra is not None:
        pairs.append((extra, torch.ones_like(extra)))
    derivatives: Sequence[Tensor | None] = [None] * (len(weights) + len(values))
    if pairs:
        outputs, cotangents = zip(*pairs)
        derivatives = total_derivative(outputs, [*weights, *values], cotangents, retain_graph=retain_graph)
    detached: list[Tensor | None] = [g if g is None else g.detach() for g in gradient]
    return Products(detached, list(derivatives[: len(weights)]), list(derivatives[len(weights) :]))


@torch.enable_grad()
def batch_graph(run: Run, index: int, position: int, statistics: RunningStatistics) -> BatchGraph:
    """At the model's present weights."""
    batch, window = run.replay.batch(index, position), run.steps[index].window
    with statistics if statistics.matter() else nullcontext():
        loss = run.replay.loss(batch, twice_differentiable=True)
    scaled = loss if window == 1 else loss / window
    gradient = torch.autograd.grad(scaled, run.parameters, create_graph=True, allow_unused=True)
    return BatchGraph(gradient, loss.detach(), statistics.take_updates())


def step_graph(run: Run, index: int, statistics: RunningStatistics) -> StepGraph:
    return [batch_graph(run, index, position, statistics) for position in range(len(run.steps[index].losses))]


@torch.enable_grad()
def weight_products(run: Run, graph: BatchGraph, direction: Sequence[Tensor]) -> list[Tensor]:
    """The graph stays whole."""
    return zeros_for_none(
        _products(graph.gradient, run.parameters, [], direction, retain_graph=True).by_weights, direction
    )


def step_gradient(
    run: Run, index: int, weights: Sequence[Tensor], graph: StepGraph | None = None
) -> tuple[list[Tensor], list[Tensor]]:
    """The penalised gradient of one step before clipping, and the losses behind it.

    Without a `graph` it is rounded as in training, and the model must hold `weights` already.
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
    gradient = _own_memory(zeros_for_none(total or [None] * len(weights), weights), weights)
    if graph is None and step.loss_scale != 1:
        torch._foreach_div_(gradient, step.loss_scale)
    run.ranks.average_(gradient)
    completed: list[Tensor | None] = list(gradient)
    run.effects.complete_gradient(completed, weights, step.share, step.idle)
    return zeros_for_none(completed, weights), losses


def step_products(
    run: Run, index: int, span: int, direction: Sequence[Tensor], statistics: RunningStatistics, graph: StepGraph | None
) -> tuple[Products, list[Tensor]]:
    """This rank's `Products` for one step at the model's present weights, and the losses behind them."""
    step, watch = run.steps[index], statistics.matter()
    values = [run.effects.values[name] for name in run.effects.exposed]
    # Under DDP the model keeps rank 0's running statistics, so only its batches reach those that are not synchronised.
    own_share = run.ranks.size * (run.ranks.rank == 0)
    gradient, by_weights, by_values, losses = None, None, None, []
    for position in range(len(step.losses)):
        batch = graph[position] if graph else batch_graph(run, index, position, statistics)
        with torch.enable_grad():
            extra = statistics.term(batch.updates, len(step.losses) - 1 - position, span, own_share) if watch else None
            products = _products(batch.gradient, run.parameters, values, direction, extra)
        gradient = accumulate(gradient, products.gradient)
        by_weights = accumulate(by_weights, products.by_weights)
        by_values = accumulate(by_values, products.by_values)
        losses.append(batch.loss)
    if watch:
        statistics.step_back(len(step.losses) * span)
    nothing: list[Tensor | None] = [None] * len(direction)
    return Products(gradient or nothing, by_weights or nothing, by_values or [None] * len(values)), losses


def writable(derivatives: Sequence[Tensor | None], like: Sequence[Tensor]) -> list[Tensor]:
    """Autograd's results as dense tensors that can be changed in place, `like`'s memory left alone."""
    return _own_memory(zeros_for_none(derivatives, like), like)


def _own_memory(tensors: list[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
    # Autograd may return an expanded view, one tensor for two inputs, or a cotangent that it was given.
    taken = {other.untyped_storage().data_ptr() for other in like}
    for position, (tensor, other) in enumerate(zip(tensors, like)):
        address = tensor.untyped_storage().data_ptr()
        if address in taken or tensor.stride() != other.stride() or tensor._is_zerotensor():
            tensors[position] = torch.empty_like(other).copy_(tensor)
        else:
            taken.add(address)
    return tensors
