"""Keeps a step's autograd graph through `.detach()`, `.data`, `.item()` and `no_grad`.

Wherever the step would cut the graph, it gets a stop instead: a node that blocks the training gradient as the cut
would, but that `total_derivative` passes through. The `stop_gradient` module explains why.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_drmad.autodiff.fused_kernels import Function
from lightning_drmad.autodiff.saved_tensors import SavedCopies
from lightning_drmad.autodiff.stop_gradient import stopped
from lightning_drmad.autodiff.traced_numbers import TracedNumber, as_tensor, carries_graph, stacked
from lightning_drmad.base.tensors import is_weight

_PROPERTIES: Any = Tensor
_VIEWS = {_PROPERTIES.T.__get__, _PROPERTIES.mT.__get__}
_METADATA_CALLS = {"__get__", "__set__", "__len__", "__bool__", "__format__", "__repr__", "size", "dim", "numel"}
_ASSIGNMENTS = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__", "__ipow__"}
_AUTOGRAD_REFUSES = re.compile("grad|in-?place|differentia", re.IGNORECASE)
_LONGEST_LIST = 4096  # beyond this length, `.tolist()` gives plain numbers
#: The methods that hand a tensor's memory to another library.
EXPORTS = (Tensor.numpy, Tensor.__array__, Tensor.__dlpack__)


def in_custom_function() -> bool:
    """Whether this code is running inside the `forward` of a custom `autograd.Function`.

    No graph should be kept there, since the function's `backward` supplies the derivative.
    """
    return not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()


class KeepGraph(TorchFunctionMode):
    """A torch function mode that puts a stop wherever a training step would cut its graph.

    `replacements` maps torch functions to those that run in their place. The calls that cut a graph go to the methods
    that `_METHODS` lists them under, which subclasses may override.

    `copies` is the context in which autograd saves copies of tensors, in case the step overwrites them.
    """

    def __init__(self, replacements: Mapping[Any, Function], copies: SavedCopies | None = None) -> None:
        super().__init__()
        self._replacements, self.copies = replacements, copies or SavedCopies()
        #: Whether anything carries a graph that would have none in a plain run.
        self.followed = False
        #: The numbers that were read from tensors with a graph.
        self.read_out: list[TracedNumber] = []
        self._behind_stops: set[Any] = set()

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, handler = kwargs or {}, _HANDLERS.get(func)
        if handler is None and not self.followed and torch.is_grad_enabled():
            return self._replacements.get(func, func)(*args, **kwargs)
        if in_custom_function():
            return func(*args, **kwargs)
        if handler is not None and args:
            return handler(self, func, *args, **kwargs)
        return self._operation(func, args, kwargs)

    def _operation(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Runs an ordinary operation with a graph, unless it writes into a weight or autograd refuses it."""
        name = getattr(func, "__name__", "")
        if (name in _METADATA_CALLS and func not in _VIEWS) or not carries_graph([*args, *kwargs.values()]):
            return self._replacements.get(func, func)(*args, **kwargs)
        in_place = name in _ASSIGNMENTS or (name.endswith("_") and not name.endswith("__")) or kwargs.get("inplace")
        if not (in_place and args and is_weight(args[0])):
            try:
                return self._with_graph(func, args, kwargs, in_place=bool(in_place))
            except RuntimeError as error:
                if not _AUTOGRAD_REFUSES.search(str(error)) or "hooks" in str(error):
                    raise
        with torch.no_grad():
            return func(*args, **kwargs)

    def _with_graph(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any], *, in_place: bool) -> Any:
        """Runs an operation so that its result has a graph. Under `no_grad`, its inputs go behind stops first."""
        stopping = not torch.is_grad_enabled()

        prepared = partial(self._prepared, stopping)
        with torch.inference_mode(False) if stopping else nullcontext(), self.copies:
            args = [*args[:in_place], *map(prepared, args[in_place:])]
            kwargs = {name: item if name == "out" else prepared(item) for name, item in kwargs.items()}
            out = kwargs.pop("out") if isinstance(kwargs.get("out"), Tensor) else None
            result = _with_numbers(self._replacements.get(func, func), args, kwargs)
            result = result if out is None else out.copy_(result)
        if stopping and isinstance(result, Tensor) and result.grad_fn is not None:
            self._behind_stops.add(result.grad_fn)
        return result

    def _prepared(self, stopping: bool, item: Any) -> Any:
        """An argument as the operation should get it: behind a stop if `stopping`, and never an inference tensor."""
        if type(item) in (list, tuple):
            return type(item)(self._prepared(stopping, part) for part in item)
        if not isinstance(item, Tensor):
            return item
        if stopping and item.requires_grad and item.grad_fn not in self._behind_stops:
            return self.stop(item)
        return item.clone() if item.is_inference() else item

    def stop(self, tensor: Tensor) -> Tensor:
        """Returns `tensor` behind a stop, and notes that the step has needed one."""
        self.followed, result = True, stopped(tensor)
        self._behind_stops.add(result.grad_fn)
        return result

    def detach(self, func: Function, tensor: Tensor) -> Tensor:
        """Handles `.detach()` and reading `.data`."""
        return self.stop(tensor) if tensor.requires_grad else func(tensor)

    def set_data(self, func: Function, tensor: Tensor, data: Tensor) -> None:
        """Handles assignment to `.data`, which passes the graph on to a buffer or the like, but not to a weight."""
        if data.requires_grad and not tensor.requires_grad and not is_weight(tensor) and tensor.shape == data.shape:
            tensor.data = tensor.clone()
            self._operation(Tensor.copy_, (tensor, self.stop(data)), {})
        else:
            func(tensor, data)

    def require_grad(self, func: Function, tensor: Tensor, requires_grad: bool = True) -> Any:
        """Handles setting `requires_grad`, also on a tensor that would have been a leaf but has kept its graph."""
        if tensor.grad_fn is None:
            return func(tensor, requires_grad)
        if requires_grad:  # it would have been a leaf, and the step may read its gradient
            tensor.retain_grad()
        return tensor if func is Tensor.requires_grad_ else None

    def read(self, func: Function, tensor: Tensor) -> Any:
        """Handles `.item()` and `.tolist()`, which give traced numbers, and `float()`, which can only be noted."""
        found = func(tensor.detach())
        if not tensor.requires_grad or tensor.is_complex():
            return found
        with torch.inference_mode(False):
            if isinstance(found, float):
                self.read_out.append(TracedNumber(found, self.stop(tensor.reshape(()))))
                return found if func is Tensor.__float__ else self.read_out[-1]
            if tensor.ndim == 1 and len(found) <= _LONGEST_LIST:
                return [TracedNumber(*pair) for pair in zip(found, self.stop(tensor).unbind())]
        return found

    def export(self, func: Function, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
        """Handles conversion to NumPy or DLPack, where the graph is lost."""
        return func(tensor.detach(), *args, **kwargs)

    def copy(self, func: Function, tensor: Tensor, memo: dict[int, Any]) -> Tensor:
        """Handles `copy.deepcopy`, which torch refuses for a tensor that is not a leaf."""
        return func(tensor, memo) if tensor.grad_fn is None else self._operation(Tensor.clone, (tensor,), {})

    def construct(self, func: Function, *args: Any, **kwargs: Any) -> Tensor:
        """Handles `torch.tensor` and its like, whose data may be tensors with a graph or traced numbers."""
        if not carries_graph(args[-1]) or (func is torch.as_tensor and isinstance(args[-1], Tensor)):
            return self._operation(func, args, kwargs) if func is torch.as_tensor else func(*args, **kwargs)
        with torch.no_grad():
            plain = func(*args, **kwargs)
        with torch.inference_mode(False):
            return self.stop(stacked(args[-1], plain)) if plain.is_floating_point() else plain

    def inner_gradient(self, func: Function, *args: Any, **kwargs: Any) -> Any:
        """Handles the step's own calls of `torch.autograd.grad`, whose results move with the weights too."""
        if kwargs.get("create_graph"):
            return func(*args, **kwargs)
        found = func(*args, **kwargs | {"create_graph": True, "retain_graph": True})
        return tuple(self.stop(part) if carries_graph(part) else part for part in found)


def _with_numbers(func: Function, args: list[Any], kwargs: dict[str, Any]) -> Any:
    """Calls `func` with the tensors behind any traced numbers, or with the numbers if it accepts no tensor there."""
    for scale in ("alpha", "value"):
        scales_operand = re.fullmatch("(add|sub|addcmul|addcdiv)_?", getattr(func, "__name__", ""))
        if isinstance(kwargs.get(scale), TracedNumber) and scales_operand and len(args) > 1:
            kwargs = dict(kwargs)
            args = [args[0], as_tensor(args[1]) * kwargs.pop(scale).tensor, *args[2:]]
    if any(isinstance(item, TracedNumber) for item in (*args, *kwargs.values())):
        try:
            return func(*map(as_tensor, args), **{name: as_tensor(item) for name, item in kwargs.items()})
        except TypeError:
            pass
    return func(*args, **kwargs)


# The methods of `KeepGraph`, each with the torch functions that it handles.
_METHODS: dict[str, tuple[Any, ...]] = {
    "detach": (Tensor.detach, torch.detach, Tensor.detach_, _PROPERTIES.data.__get__),
    "set_data": (_PROPERTIES.data.__set__,),
    "require_grad": (Tensor.requires_grad_, _PROPERTIES.requires_grad.__set__),
    "read": (Tensor.item, Tensor.__float__, Tensor.tolist),
    "export": EXPORTS,
    "copy": (Tensor.__deepcopy__,),
    "construct": (torch.tensor, torch.as_tensor, Tensor.new_tensor),
    "inner_gradient": (torch.autograd.grad,),
}


def _calling(method: str) -> Function:
    """A handler that looks `method` up on the mode at each call, so that a subclass's version is used."""
    return lambda mode, *args, **kwargs: getattr(mode, method)(*args, **kwargs)


_HANDLERS = {function: _calling(method) for method, functions in _METHODS.items() for function in functions}
