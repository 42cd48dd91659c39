"""Python numbers that remember the tensor they were read from, so that a derivative can pass through `.item()`."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_drmad.base.patches import shadowed


def _binary(operation: Callable[[Any, Any], Any], *, reflected: bool = False) -> Callable[[TracedNumber, Any], Any]:
    """Builds an arithmetic method of `TracedNumber`, which applies `operation` to the numbers and to their tensors."""

    def method(self: TracedNumber, other: Any) -> Any:
        if not isinstance(other, int | float):
            return NotImplemented  # a tensor's own method takes over, and `KeepGraph` sees that call
        pair = (other, self) if reflected else (self, other)
        number = operation(*map(float, pair))
        with torch._C.DisableTorchFunction(), torch.inference_mode(False), torch.enable_grad():
            return TracedNumber(number, operation(*map(as_tensor, pair))) if isinstance(number, float) else number

    return method


class TracedNumber(float):
    """A float that also holds, in `tensor`, the same value with its autograd graph.

    `.item()` returns one under `KeepGraph`. Arithmetic keeps the tensor; `float()` and the `math` module drop it.
    """

    tensor: Tensor

    def __new__(cls, number: float, tensor: Tensor) -> TracedNumber:
        self = super().__new__(cls, number)
        self.tensor = tensor
        return self

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, reflected=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, reflected=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, reflected=True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, reflected=True)  # type: ignore[assignment]

    def __neg__(self) -> float:
        return self * -1

    def __abs__(self) -> float:
        return -self if self < 0 else self

    def item(self) -> float:
        """Returns the number itself, for code that expects the NumPy scalar that `np.mean` or `np.sum` gives."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


def as_tensor(item: Any) -> Any:
    """The tensor behind a traced number. Anything else is returned as it is."""
    return item.tensor if isinstance(item, TracedNumber) else item


def carries_graph(item: Any) -> bool:
    """Whether `item` is a traced number or a tensor that requires a gradient, or a list or tuple that holds one."""
    if isinstance(item, list | tuple):
        return any(map(carries_graph, item))
    return isinstance(item, TracedNumber) or (isinstance(item, Tensor) and item.requires_grad)


def stacked(items: Any, like: Tensor) -> Tensor:
    """Builds `torch.tensor(items)` with a graph. `like` is that tensor without one."""
    if isinstance(items, list | tuple) and carries_graph(items):
        return torch.stack([stacked(item, row) for item, row in zip(items, like)])
    return as_tensor(items).to(like, copy=True).reshape(like.shape) if carries_graph(items) else like


def _sum_or_mean(numpy_function: Callable[..., Any], averages: bool, items: Any, *rest: Any, **options: Any) -> Any:
    """Sums or averages a list of scalars so that their graph is kept. Any other call goes to `numpy_function`."""
    if rest or options or not isinstance(items, list | tuple) or not carries_graph(items):
        return numpy_function(items, *rest, **options)
    if not all(isinstance(item, float) or (isinstance(item, Tensor) and item.ndim == 0) for item in items):
        return numpy_function(items)
    total = sum(item.item() if isinstance(item, Tensor) else item for item in items)
    return total / len(items) if averages else total


@contextmanager
def through_numpy() -> Iterator[None]:
    """A context in which `np.mean` and `np.sum` of a list of losses keep its graph."""
    with (
        shadowed(np, "mean", partial(_sum_or_mean, np.mean, True)),
        shadowed(np, "sum", partial(_sum_or_mean, np.sum, False)),
    ):
        yield
