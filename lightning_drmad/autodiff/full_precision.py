"""Finds reduced precision that no dtype shows, and lets a model that relies on autocast run without it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

_HALVES = (torch.bfloat16, torch.float16)


def uses_tf32(module: nn.Module) -> bool:
    """Whether CUDA rounds this model's float32 products to ten bits, as it does by default in convolutions and RNNs."""
    backends, layers = torch.backends, list(module.modules())
    in_cudnn = any(isinstance(layer, nn.modules.conv._ConvNd | nn.RNNBase) for layer in layers)
    if not hasattr(backends.cudnn, "conv"):  # before torch 2.9. Since then, reading these flags may raise
        return backends.cuda.matmul.allow_tf32 or (in_cudnn and backends.cudnn.allow_tf32)
    settings = backends.cuda.matmul, *(backends.cudnn.conv, backends.cudnn.rnn) * in_cudnn
    return any(setting.fp32_precision == "tf32" for setting in settings)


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
