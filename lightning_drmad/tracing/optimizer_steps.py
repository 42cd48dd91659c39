"""Follows an optimizer's own `step`, in which every tensor is changed in place."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from lightning_drmad.tracing.always_on import AlwaysOn
from lightning_drmad.tracing.following import Function


def _flat_at_zero(root: Function, *args: Any, **kwargs: Any) -> Any:
    """An input that is always zero leaves a second moment at zero, where a root's slope is infinite."""
    result = root(*args, **kwargs)
    for tensor in tree_leaves(args[0] if result is None else result):
        if tensor.grad_fn is not None:
            tensor.grad_fn.register_hook(
                lambda found, _: tuple(x if x is None else x.nan_to_num(0, 0, 0) for x in found)
            )
    return result


def _cast(tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    narrow = any(item is torch.bfloat16 or item is torch.float16 for item in (*args, *kwargs.values()))
    return tensor.clone() if narrow else tensor.to(*args, **kwargs)


def _taking_tensors(method: Function) -> Function:
    """torch takes a tensor as `alpha` or `value` only if it has no graph, and refuses it before any mode is asked."""

    @wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Tensor:
        scales = {name: x.item() for name, x in kwargs.items() if name in _SCALES and isinstance(x, Tensor)}
        return method(*args, **kwargs | scales)

    return wrapper


_SCALES = ("alpha", "value")
_ROOTS = (
    *(Tensor.sqrt, Tensor.sqrt_, torch.sqrt, torch._foreach_sqrt, torch._foreach_sqrt_),
    *(Tensor.pow, Tensor.pow_, Tensor.__pow__, torch.pow),
)
# Rounding to half precision has no useful derivative, so the step is taken without it.
_REPLACEMENTS: dict[Any, Function] = {root: partial(_flat_at_zero, root) for root in _ROOTS}
_REPLACEMENTS |= {Tensor.bfloat16: Tensor.clone, Tensor.half: Tensor.clone, Tensor.to: _cast}


class OptimizerStep(AlwaysOn):
    """The weights, gradients and state must be copies that are not leaves."""

    def __init__(self) -> None:
        super().__init__(_REPLACEMENTS)

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as undo:
            for name in ("add", "add_", "sub", "sub_", "addcmul", "addcmul_", "addcdiv", "addcdiv_"):
                undo.enter_context(patch.object(Tensor, name, _taking_tensors(getattr(Tensor, name))))
            undo.enter_context(super().running())
            yield

    def stop(self, tensor: Tensor) -> Tensor:
        return tensor

    def detach(self, func: Function, tensor: Tensor) -> Tensor:
        return tensor

    def set_data(self, func: Function, tensor: Tensor, data: Tensor) -> None:
        if data is not tensor:
            tensor.copy_(data)
