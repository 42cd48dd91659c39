"""First and second derivatives of a loss by autograd, and clear errors where a second derivative is missing.

It also defines `ObjectiveGradient`, the first derivative from which a reverse pass starts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.autodiff.stop_gradient import nodes_of, total_derivative
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import copy_of, zeros_for_none

NO_SECOND_DERIVATIVE = (
    "The training step uses an operation with no second derivative{}, and a hypergradient needs one. Replace it with "
    "ordinary torch operations, or freeze the layers up to it."
)


class Products(NamedTuple):
    """The derivatives of `g · v`, for the loss's gradient g and a fixed direction v.

    `by_weights` is the Hessian-vector product, and `by_values` the derivative by the hyperparameter values. An entry is
    None where `g · v` does not depend on that tensor.
    """

    by_weights: list[Tensor | None]
    by_values: list[Tensor | None]


@contextmanager
def naming_autograd_failures() -> Iterator[None]:
    """A context that turns autograd's error about a missing second derivative into a `DrMADError` with a remedy."""
    try:
        yield
    except RuntimeError as error:
        text = str(error)
        if any(sign in text.lower() for sign in ("derivative for", "double backward", "differentiate twice")):
            raise DrMADError(NO_SECOND_DERIVATIVE.format(f" ({text.splitlines()[0]})")) from error
        raise


def second_order(
    loss: Tensor, weights: Sequence[Tensor], values: Sequence[Tensor], direction: Sequence[Tensor]
) -> Products:
    """The `Products` of `loss` for one direction, from one double backward pass."""
    term = paired(torch.autograd.grad(loss, weights, create_graph=True, allow_unused=True), direction)
    return products_of([term], weights, values)


class _Paired(torch.autograd.Function):
    """A scalar with the derivatives of `g · v`, though its value is zero.

    It keeps no g alive, and costs less than passing v as cotangents.
    """

    @staticmethod
    def forward(ctx: Any, direction: Sequence[Tensor], *gradient: Tensor) -> Tensor:
        ctx.direction = direction
        return gradient[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.direction


@torch.enable_grad()
def paired(gradient: Sequence[Tensor | None], direction: Sequence[Tensor]) -> Tensor | None:
    """A stand-in for `gradient · direction` to pass to `products_of`; None if no part of the gradient has a graph.

    Its value is zero, and its derivatives are right only if it is differentiated as it is, without scaling.
    """
    pairs = [(g.to_dense(), v) for g, v in zip(gradient, direction) if g is not None and g.requires_grad]
    return _Paired.apply([v for _, v in pairs], *(g for g, _ in pairs)) if pairs else None


def products_of(
    terms: Sequence[Tensor | None], weights: Sequence[Tensor], values: Sequence[Tensor], *, retain_graph: bool = False
) -> Products:
    """The derivatives of the sum of the scalar `terms`, by the weights and the values, through any stop-gradients."""
    inputs, outputs = [*weights, *values], [term for term in terms if term is not None]
    if not outputs:
        return Products([None] * len(weights), [None] * len(values))
    derivatives = total_derivative(outputs, inputs, retain_graph=retain_graph)
    return Products(derivatives[: len(weights)], derivatives[len(weights) :])


def writable(derivatives: Sequence[Tensor | None], like: Sequence[Tensor]) -> list[Tensor]:
    """Autograd's results as dense tensors that can be changed in place without touching `like`. None becomes zeros."""
    return with_own_memory(zeros_for_none(derivatives, like), like)


def with_own_memory(tensors: list[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
    """Returns `tensors`, with a copy in place of each that shares memory or has other strides than `like`'s."""
    # Autograd may return an expanded view, one tensor for two inputs, or a cotangent that it was given.
    taken = {other.untyped_storage().data_ptr() for other in like}
    for position, (tensor, other) in enumerate(zip(tensors, like)):
        address = tensor.untyped_storage().data_ptr()
        if address in taken or tensor.stride() != other.stride() or tensor._is_zerotensor():
            tensors[position] = torch.empty_like(other).copy_(tensor)
        else:
            taken.add(address)
    return tensors


def refuse_once_differentiable(loss: Tensor) -> None:
    """Raises `DrMADError` if the loss's graph has a custom function that is marked `once_differentiable`.

    Autograd silently drops such a function's second derivative when only some inputs are asked for.
    """
    for node in nodes_of(loss):
        function = getattr(node, "_forward_cls", None)
        backward = getattr(function, "backward", None)
        while function is not None and hasattr(backward, "__wrapped__"):
            if getattr(backward, "__globals__", {}).get("__name__") == "torch.autograd.function":
                raise DrMADError(NO_SECOND_DERIVATIVE.format(f" ({function.__name__} is once_differentiable)"))
            backward = backward.__wrapped__  # type: ignore[union-attr]


@dataclass
class ObjectiveGradient:
    """The objective's derivatives at the end of training, the same on every rank. The reverse pass consumes them."""

    by_parameters: list[Tensor]
    by_values: dict[str, Tensor]  # of the values that the validation step itself reads
    statistics: RunningStatistics
    #: The positions of the parameters that validation uses but has no slope in, such as those behind rounding.
    flat: tuple[int, ...] = ()

    def copy(self) -> ObjectiveGradient:
        return ObjectiveGradient(copy_of(self.by_parameters), self.by_values, self.statistics.copy(), self.flat)
