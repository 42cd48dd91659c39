"""The gradient of one recorded step, and its derivative: the only places that run the user's loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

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
    """For a direction v and the loss's gradient g, the derivatives of `g · v`."""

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
    traced: Callable[[Sequence[Tensor]], Sequence[Tensor | None]] | None = None  # in place of autograd's graph


StepGraph = list[BatchGraph]


def second_order(
    loss: Tensor, weights: Sequence[Tensor], values: Sequence[Tensor], direction: Sequence[Tensor]
) -> Products:
    """One double backward."""
    term = paired(torch.autograd.grad(loss, weights, create_graph=True, allow_unused=True), direction)
    return products_of([term], weights, values)


class _Paired(torch.autograd.Function):
    """A scalar with the derivatives of `g · v`. It keeps no g alive, and costs less than passing v as cotangents."""

    @staticmethod
    def forward(ctx: Any, direction: Sequence[Tensor], *gradient: Tensor) -> Tensor:
        ctx.direction = direction
        return gradient[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.direction


@torch.enable_grad()
def paired(gradient: Sequence[Tensor | None], direction: Sequence[Tensor]) -> Tensor | None:
    pairs = [(g.to_dense(), v) for g, v in zip(gradient, direction) if g is not None and g.requires_grad]
    return _Paired.apply([v for _, v in pairs], *(g for g, _ in pairs)) if pairs else None


def products_of(
    terms: Sequence[Tensor | None], weights: Sequence[Tensor], values: Sequence[Tensor], *, retain_graph: bool = False
) -> Products:
    inputs, outputs = [*weights, *values], [term for term in terms if term is not None]
    if not outputs:
        return Products([None] * len(weights), [None] * len(values))
    derivatives = total_derivative(outputs, inputs, retain_graph=retain_graph)
    return Products(derivatives[: len(weights)], derivatives[len(weights) :])


@torch.enable_grad()  # reading a batch also picks its examples' weights
def batch_graph(run: Run, index: int, position: int, statistics: RunningStatistics) -> BatchGraph:
    """At the model's present weights."""
    return graph_of_batch(run, run.replay.batch(index, position), run.steps[index].window, statistics)


@torch.enable_grad()
def graph_of_batch(run: Run, batch: Any, window: int, statistics: RunningStatistics) -> BatchGraph:
    """For the batch that the replay returned last."""
    with statistics if statistics.matter() else nullcontext():
        loss = run.replay.loss(batch, twice_differentiable=True)
    scaled = loss if window == 1 else loss / window
    gradient = torch.autograd.grad(scaled, run.parameters, create_graph=True, allow_unused=True)
    return BatchGraph(gradient, loss.detach(), statistics.take_updates())


def step_graph(run: Run, index: int, statistics: RunningStatistics) -> StepGraph:
    return [batch_graph(run, index, position, statistics) for position in range(len(run.steps[index].losses))]


def weight_products(run: Run, graph: BatchGraph, direction: Sequence[Tensor]) -> Sequence[Tensor | None]:
    """The graph stays whole."""
    if graph.traced:
        return graph.traced(direction)
    return products_of([paired(graph.gradient, direction)], run.parameters, [], retain_graph=True).by_weights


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
