"""On an accelerator, fused kernels draw their dropout in ways that a twice-differentiable replay cannot repeat."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partialmethod
from typing import Any
from unittest.mock import patch

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from lightning_drmad.tracing.device_equivalents import PlainLSTM, lacks_second_derivatives

# Where each takes its rate of dropout.
_ATTENTION = {F.scaled_dot_product_attention: 4, F.multi_head_attention_forward: 10}


def _unfused(layer: nn.RNNBase, forward: Callable[..., Any], only_with_dropout: bool, *args: Any, **kwargs: Any) -> Any:
    if only_with_dropout and not (layer.dropout and layer.training):
        return forward(layer, *args, **kwargs)
    # `cudnn.flags` would reset every other setting, and raises if the user has chosen an fp32_precision.
    enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        with PlainLSTM() if lacks_second_derivatives(next(layer.parameters()).device) else nullcontext():
            return forward(layer, *args, **kwargs)
    finally:
        torch.backends.cudnn.enabled = enabled


@contextmanager
def unfused_rnns(device: torch.device, *, only_with_dropout: bool = False) -> Iterator[None]:
    """cuDNN's have no second derivative, no first one in eval mode, and a random generator of their own."""
    with ExitStack() as undo:
        for kind in () if device.type == "cpu" else (nn.RNN, nn.LSTM, nn.GRU):
            undo.enter_context(patch.object(kind, "forward", partialmethod(_unfused, kind.forward, only_with_dropout)))
        yield


class _AttentionSpy(TorchFunctionMode):
    saw_dropout = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if (place := _ATTENTION.get(func)) is not None:
            self.saw_dropout |= bool(args[place] if len(args) > place else (kwargs or {}).get("dropout_p"))
        return func(*args, **(kwargs or {}))


class TrainingKernels:
    """Training takes the plain kernels too, for the layers that have dropout. The first step shows if attention has."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._attention_drops: bool | None = None

    @contextmanager
    def chosen(self) -> Iterator[None]:
        with ExitStack() as undo:
            if self._device.type != "cpu":
                undo.enter_context(unfused_rnns(self._device, only_with_dropout=True))
                undo.enter_context(nullcontext() if self._attention_drops is False else sdpa_kernel(SDPBackend.MATH))
            yield

    def training_step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        if self._attention_drops is not None:
            with self.chosen():
                return step(*arguments)
        with self.chosen(), torch.compiler.set_stance("force_eager"), _AttentionSpy() as spy:
            output = step(*arguments)
        self._attention_drops = spy.saw_dropout
        return output
