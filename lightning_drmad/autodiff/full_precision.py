"""Lets a model that relies on autocast to reconcile its dtypes run without it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

_HALVES = (torch.bfloat16, torch.float16)


class Widening(TorchFunctionMode):
    """A context in which an operation that refuses a mix of half and single precision is done in single precision.

    Such a mix comes from a frozen backbone or stored features in bfloat16, with trained weights in float32.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except (RuntimeError, ValueError) as error:
            dtypes = {leaf.dtype for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
            if isinstance(error, torch.OutOfMemoryError) or dtypes.isdisjoint(_HALVES):
                raise
        args, kwargs = tree_map_only(Tensor, lambda x: x.float() if x.dtype in _HALVES else x, (args, kwargs))
        return func(*args, **kwargs)
