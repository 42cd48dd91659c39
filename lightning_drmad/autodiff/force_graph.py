"""Builds an autograd graph for code that is meant to run wholly without one: validation, or an optimizer's step.

`ForceGraph` is the general mode, and `OptimizerStep` adapts it to optimizers. `AllowNumpy` is the light alternative,
for validation code that need not be forced.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from lightning_drmad.autodiff.fused_kernels import Function
from lightning_drmad.autodiff.keep_graph import EXPORTS, KeepGraph, in_custom_function
from lightning_drmad.autodiff.saved_tensors import SavedCopies
from lightning_drmad.autodiff.traced_numbers import through_numpy
from lightning_drmad.base.patches import shadowed
from lightning_drmad.base.tensors import is_plain, is_weight

_SCALES = ("alpha", "value")


class ForceGraph(KeepGraph):
    """A `KeepGraph` in which `no_grad` and `inference_mode` have no effect. Enter it through `running`."""

    def __init__(self, replacements: Mapping[Any, Function] | None = None, copies: SavedCopies | None = None) -> None:
        super().__init__(replacements or {}, copies)
        self.followed = True

    @contextmanager
    def running(self) -> Iterator[None]:
        """A context in which this mode is active, with gradients on and autograd saving copies of its tensors."""
        with ExitStack() as undo:
            undo.enter_context(torch.enable_grad())
            undo.enter_context(shadowed(torch._C, "_InferenceMode", nullcontext))
            undo.enter_context(through_numpy())
            undo.enter_context(self.copies)
            undo.enter_context(self)
            yield

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is torch._C._set_grad_enabled and not in_custom_function():
            return None
        if func is Tensor.backward or func is torch.autograd.backward:
            return func(*args, **(kwargs or {}) | {"create_graph": True, "retain_graph": True})
        return super().__torch_function__(func, types, args, kwargs)

    def detach(self, func: Function, tensor: Tensor) -> Tensor:
        # As a view, `.data` hands whatever is written into it on to the tensor that it came from.
        plain = is_plain(tensor) and not tensor.is_inference()
        if func.__name__ == "__get__" and plain and not is_weight(tensor):
            return tensor.view_as(tensor)
        return super().detach(func, tensor)

    def require_grad(self, func: Function, tensor: Tensor, requires_grad: bool = True) -> Any:
        if isinstance(tensor, nn.Parameter):  # freezing changes nothing where there is no graph
            return tensor if func is Tensor.requires_grad_ else None
        return super().require_grad(func, tensor, requires_grad)


class AllowNumpy(TorchFunctionMode):
    """A torch function mode that allows `.numpy()` on a tensor that has a graph, as code written for `no_grad` expects.

    Like any mode, it also turns off the transformer's fast path, which treats padding differently and has no
    derivative.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return func(*((args[0].detach(), *args[1:]) if func in EXPORTS else args), **(kwargs or {}))


def _flat_at_zero(root: Function, *args: Any, **kwargs: Any) -> Any:
    """Calls a root or power so that the infinite and NaN entries of its derivative become zero.

    An input that is always zero leaves an optimizer's second moment at zero, where a root's slope is infinite.
    """
    result = root(*args, **kwargs)
    for tensor in tree_leaves(args[0] if result is None else result):
        if tensor.grad_fn is not None:
            tensor.grad_fn.register_hook(
                lambda found, _: tuple(x if x is None else x.nan_to_num(0, 0, 0) for x in found)
            )
    return result


def _cast(tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """As `Tensor.to`, except that a cast to half precision only copies the tensor."""
    narrow = any(item is torch.bfloat16 or item is torch.float16 for item in (*args, *kwargs.values()))
    return tensor.clone() if narrow else tensor.to(*args, **kwargs)


def _taking_tensors(method: Function) -> Function:
    """Wraps a tensor method so that its `alpha` or `value` may be a tensor with a graph.

    torch refuses such a tensor before any mode is asked, so it is passed on as the number from `.item()`.
    """

    @wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Tensor:
        scales = {name: x.item() for name, x in kwargs.items() if name in _SCALES and isinstance(x, Tensor)}
        return method(*args, **kwargs | scales)

    return wrapper


_ROOTS = (
    *(Tensor.sqrt, Tensor.sqrt_, torch.sqrt, torch._foreach_sqrt, torch._foreach_sqrt_),
    *(Tensor.pow, Tensor.pow_, Tensor.__pow__, torch.pow),
)
# Rounding to half precision has no useful derivative, so the step is taken without it.
_REPLACEMENTS: dict[Any, Function] = {root: partial(_flat_at_zero, root) for root in _ROOTS}
_REPLACEMENTS |= {Tensor.bfloat16: Tensor.clone, Tensor.half: Tensor.clone, Tensor.to: _cast}


class OptimizerStep(ForceGraph):
    """A `ForceGraph` that makes an optimizer's own `step` differentiable.

    `.detach()` and `.data` return the tensor itself, so the graph records every update made in place. The weights,
    gradients and state must therefore be copies that are not leaves.
    """

    def __init__(self) -> None:
        super().__init__(_REPLACEMENTS)

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as undo:
            for name in ("add", "add_", "sub", "sub_", "addcmul", "addcmul_", "addcdiv", "addcdiv_"):
                undo.enter_context(shadowed(Tensor, name, _taking_tensors(getattr(Tensor, name))))
            undo.enter_context(super().running())
            yield

    def stop(self, tensor: Tensor) -> Tensor:
        return tensor

    def detach(self, func: Function, tensor: Tensor) -> Tensor:
        return tensor

    def set_data(self, func: Function, tensor: Tensor, data: Tensor) -> None:
        if data is not tensor:
            tensor.copy_(data)
