"""Follows code that is meant to run wholly without a graph: validation, or an optimizer's step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_drmad.patches import shadowed
from lightning_drmad.tracing.following import EXPORTS, Following, Function, in_custom_function
from lightning_drmad.tracing.numbers import through_numpy
from lightning_drmad.tracing.saving import is_plain, is_weight


class AlwaysOn(Following):
    """Inside `running`, nothing turns the graph off."""

    def __init__(self, replacements: Mapping[Any, Function] | None = None) -> None:
        super().__init__(replacements or {})
        self.followed = True

    @contextmanager
    def running(self) -> Iterator[None]:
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


class Unfollowed(TorchFunctionMode):
    """Only allows `.numpy()`, as `no_grad` does.

    Any mode also turns off the transformer's fast path, which treats padding differently and has no derivative.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return func(*((args[0].detach(), *args[1:]) if func in EXPORTS else args), **(kwargs or {}))
