"""A stop-gradient, or "stop", that blocks ordinary backward passes but lets `total_derivative` through.

Training's gradient must end at `.detach()`. But the detached value still moves with the weights, so a derivative of
that gradient, or of the objective, must go on through it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor


class _Stop(torch.autograd.Function):
    """The identity, with a backward pass that hands the gradient on only while `is_open` is set."""

    is_open = False  # not thread-local: a device's backward pass runs in a thread of its own

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return tensor.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Tensor | None:
        return gradient if _Stop.is_open else None


def stopped(tensor: Tensor) -> Tensor:
    """Returns `tensor` behind a stop, which acts as `tensor.detach()` for every derivative but `total_derivative`."""
    with torch.inference_mode(False), torch.enable_grad():
        return _Stop.apply(tensor)


def nodes_of(tensor: Tensor) -> Iterator[Any]:
    """Each node of the tensor's autograd graph, once."""
    pending, seen = [tensor.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
            yield node


def leads_to(tensor: Tensor, leaves: Sequence[Tensor]) -> bool:
    """Whether the tensor's graph reaches any of the `leaves`."""
    wanted = set(map(id, leaves))
    return any(id(getattr(node, "variable", None)) in wanted for node in nodes_of(tensor))


def has_stops(loss: Tensor) -> bool:
    """Whether any path to `loss` goes through a stop."""
    return any(getattr(node, "_forward_cls", None) is _Stop for node in nodes_of(loss))


def total_derivative(
    outputs: Tensor | Sequence[Tensor],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor] | None = None,
    *,
    retain_graph: bool = False,
) -> list[Tensor | None]:
    """As `torch.autograd.grad`, but through every stop, so that the result agrees with finite differences.

    An input that the outputs do not depend on gets None.
    """
    _Stop.is_open = True
    try:
        return list(torch.autograd.grad(outputs, inputs, cotangents, retain_graph=retain_graph, allow_unused=True))
    finally:
        _Stop.is_open = False
