"""Notices when the training loss blows up, and keeps a copy of the model from before, to go back to."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_drmad.tensors import host_copy_of, is_plain
from lightning_drmad.training.module_state import overwrite
from lightning_drmad.training.weights import TrainedWeights

_SMOOTHING = 0.2  # the newest loss's share of the running mean
_STEPS_BETWEEN_COPIES = 16


class BlowUpGuard:
    """Follows the training loss, and keeps the weights at which its running mean was lowest.

    `saved` is what the method of that name returned, or nothing.
    """

    def __init__(self, module: nn.Module, weights: TrainedWeights, saved: dict[str, Any]) -> None:
        self._module, self._weights = module, weights
        self._copy: list[Tensor] = saved.get("copy", [])
        self._buffers: dict[str, Tensor] = saved.get("buffers", {})
        self._first, self._best, self._mean = saved.get("losses", (math.nan,) * 3)
        self._age: int = saved.get("age", 0)

    def note(self, loss: float) -> None:
        """Take one step's loss. Call it before that step's update, so that a copy is of the weights that gave it."""
        if not self._copy:
            if math.isfinite(loss):
                self._first = self._mean = loss
                self._take_copy()
            return
        self._mean += _SMOOTHING * (loss - self._mean)
        self._age += 1
        if self._age >= _STEPS_BETWEEN_COPIES and self._mean < self._best:
            self._take_copy()

    def _take_copy(self) -> None:
        buffers = {name: x for name, x in self._module.named_buffers() if x.is_floating_point() and is_plain(x)}
        self._copy = host_copy_of(self._weights.parameters)
        self._buffers = dict(zip(buffers, host_copy_of(list(buffers.values()))))
        self._best, self._age = self._mean, 0

    def suspects(self) -> bool:
        """Whether the loss has doubled from its start. A lesser rise may be a tuned regulariser doing its job."""
        return bool(self._copy) and not self._mean - self._first <= abs(self._first)

    def confirms(self, loss: Callable[[], float]) -> bool:
        """Whether the copy does far better than the present weights on one batch, whose `loss` can be repeated.

        If not, the batches have become harder or the loss has changed its meaning, and the watch starts afresh. This
        leaves the copy in the model, so call it in a sandbox.
        """
        now = loss()
        self._load_copy()
        then = loss()
        if math.isfinite(then) and not now - then <= max(abs(self._first), abs(then)) / 2:
            return True
        self._first = self._best = self._mean = max(self._first, now) if math.isfinite(now) else self._first
        return False

    def go_back(self) -> None:
        """Put the copy into the model, and make the optimizer forget the gradients of the blow-up."""
        self._load_copy()
        self._weights.optimizer.state.clear()
        self._mean, self._age = self._best, 0

    @torch.no_grad()
    def _load_copy(self) -> None:
        for parameter, kept in zip(self._weights.parameters, self._copy):
            parameter.copy_(kept)
        self._weights.finish_update()  # applies any weight map
        for name, buffer in self._module.named_buffers():
            if name in self._buffers:
                overwrite(buffer, self._buffers[name])

    def saved(self) -> dict[str, Any]:
        losses = self._first, self._best, self._mean
        return {"copy": self._copy, "buffers": self._buffers, "losses": losses, "age": self._age}
