"""Swaps torch's fused kernels for plain ones wherever their second derivative is missing or wrong."""

from __future__ import annotations

from contextlib import ExitStack
from importlib import import_module

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from lightning_drmad.patches import shadowed


class Kernels:
    """A choice outlasts the forward pass, because checkpointed blocks run again in the backward one."""

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._has_cudnn_rnn = device.type == "cuda" and any(isinstance(m, nn.RNNBase) for m in module.modules())
        self._plain = False
        self._undo = ExitStack()

    def choose(self, twice_differentiable: bool) -> None:
        if twice_differentiable and not self._plain:
            self._undo.enter_context(sdpa_kernel(SDPBackend.MATH))
            for caller in (torch, import_module("torch.nn.utils.weight_norm")):
                self._undo.enter_context(shadowed(caller, "_weight_norm", _weight_norm))
            if self._has_cudnn_rnn:
                self._undo.enter_context(torch.backends.cudnn.flags(enabled=False))
        elif not twice_differentiable:
            self._undo.close()
        self._plain = twice_differentiable


def _weight_norm(direction: Tensor, length: Tensor, dim: int = 0) -> Tensor:
    # torch's own treats the norm as a constant in its second derivative.
    return direction * (length / torch.norm_except_dim(direction, 2, dim))
