"""Runs a float32 model in float64 for a moment, where finite differences are sharp even across ReLU kinks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from lightning_drmad.replay.module_state import ModuleState


class Widening(TorchFunctionMode):
    """Catches what the model does not hold: batches, `.float()` and hard-coded types."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        args, kwargs = tree_map(_widened, (args, kwargs or {}))
        return (Tensor.double if func is Tensor.float else func)(*args, **kwargs)


def _widened(item: Any) -> Any:
    if isinstance(item, Tensor) and item.dtype == torch.float32:
        return item.double()
    return torch.float64 if item is torch.float32 else item


@contextmanager
def double_twins(module: nn.Module) -> Iterator[Callable[[Tensor], Tensor]]:
    """The model holds float64 copies of its tensors; the function yielded finds a tensor's copy.

    Changing the real parameters' type instead would cut DDP's hooks from them.
    """
    twins: dict[int, Tensor] = {}

    def twin(tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point() or nn.parameter.is_lazy(tensor):
            return tensor
        if id(tensor) not in twins:
            copy = tensor.detach().to(torch.float64, copy=True)
            kept = nn.Parameter(copy) if isinstance(tensor, nn.Parameter) else copy
            twins[id(tensor)] = kept.requires_grad_(tensor.requires_grad)
        return twins[id(tensor)]

    state, default = ModuleState(module), torch.get_default_dtype()
    try:
        state.substitute(twin)
        torch.set_default_dtype(torch.float64)
        yield twin
    finally:
        torch.set_default_dtype(default)
        state.restore()
