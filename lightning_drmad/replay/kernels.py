"""Swaps torch's fused kernels for plain ones wherever their second derivative is missing, wrong or slow."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils import checkpoint

from lightning_drmad.patches import shadowed
from lightning_drmad.reverse.synchronised import synchronised_batch_norm
from lightning_drmad.tracing.batch_norm import batch_norm
from lightning_drmad.training.kernels import unfused_rnns


class Kernels:
    """A choice lasts until the next, since most replays want the same."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._plain, self._undo = device, False, ExitStack()

    def choose(self, twice_differentiable: bool) -> None:
        if twice_differentiable and not self._plain:
            self._undo.enter_context(sdpa_kernel(SDPBackend.MATH))
            self._undo.enter_context(unfused_rnns(self._device))
            for caller in (torch, import_module("torch.nn.utils.weight_norm")):
                self._undo.enter_context(shadowed(caller, "_weight_norm", _weight_norm))
            self._undo.enter_context(shadowed(torch, "batch_norm", batch_norm))
            plain = SimpleNamespace(apply=synchronised_batch_norm)
            self._undo.enter_context(shadowed(nn.modules.batchnorm, "sync_batch_norm", plain))
        elif not twice_differentiable:
            self._undo.close()
        self._plain = twice_differentiable


@contextmanager
def whole_graphs() -> Iterator[None]:
    """No activation checkpointing, which would run a block again unfollowed, and no fused or compiled graphs."""

    def keep_everything(*_: Any, **__: Any) -> Iterator[None]:
        yield

    plain_call = SimpleNamespace(apply=lambda function, _, *arguments: function(*arguments))
    with (
        shadowed(checkpoint, "_checkpoint_without_reentrant_generator", keep_everything),
        shadowed(checkpoint, "CheckpointFunction", plain_call),
        torch.compiler.set_stance("force_eager"),
        torch.jit.optimized_execution(False),
    ):
        yield


def _weight_norm(direction: Tensor, length: Tensor, dim: int = 0) -> Tensor:
    # torch's own treats the norm as a constant in its second derivative.
    return direction * (length / torch.norm_except_dim(direction, 2, dim))
