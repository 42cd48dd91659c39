"""Runs a model in float64 for a while, so that finite differences can be tiny enough to avoid ReLU kinks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from lightning_drmad.fit.module_state import ModuleState


class Widening(TorchFunctionMode):
    """A torch function mode that turns the float32 arguments of every operation into float64.

    It covers what `float64_copies` cannot reach: batches, `.float()`, and types and devices written into the code.
    """

    def __init__(self, own: torch.device) -> None:
        super().__init__()
        self._model_device, self._wide = own, wide_device(own)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        args, kwargs = tree_map(self._widened, (args, kwargs or {}))
        return (Tensor.double if func is Tensor.float else func)(*args, **kwargs)

    def _widened(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            item = item.to(self._wide) if item.device.type == self._model_device.type else item
            return item.double() if item.dtype == torch.float32 else item
        if isinstance(item, torch.device | str) and str(item).partition(":")[0] == self._model_device.type:
            return self._wide
        return torch.float64 if item is torch.float32 else item


def wide_device(device: torch.device) -> torch.device:
    """The device to compute on in float64: `device` itself, or the CPU if it has no float64, as Apple's has not."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


@contextmanager
def float64_copies(
    module: nn.Module, device: torch.device, others: Sequence[dict[str, Tensor]]
) -> Iterator[Callable[[Tensor], Tensor]]:
    """A context in which the model and the dicts in `others` hold float64 copies of their floating-point tensors.

    It yields a function that returns a tensor's copy. Changing the real parameters' type instead would cut DDP's hooks
    from them.
    """
    copies: dict[int, Tensor] = {}
    wide = wide_device(device)

    def widened(tensor: Tensor) -> Tensor:
        if nn.parameter.is_lazy(tensor):
            return tensor
        if id(tensor) not in copies:
            moved = tensor.detach().to(wide if tensor.device.type == device.type else tensor.device)
            copy = moved.to(torch.float64 if tensor.is_floating_point() else tensor.dtype, copy=True)
            kept = nn.Parameter(copy, False) if isinstance(tensor, nn.Parameter) else copy
            copies[id(tensor)] = kept.requires_grad_(tensor.requires_grad)
        return copies[id(tensor)]

    state, default = ModuleState(module, others=others), torch.get_default_dtype()
    try:
        state.substitute(widened)
        torch.set_default_dtype(torch.float64)
        yield widened
    finally:
        torch.set_default_dtype(default)
        state.restore()
