"""Watches the optimizer over the steps before an update, to learn its effective rate and the size of its gradients."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.base.shelf import Shelf

WINDOW = 32  # the most steps that a `MotionWindow` watches


class MotionWindow:
    """Measures the optimizer's effective learning rate over a few steps, without knowing its update rule.

    It keeps the weights from when it was opened, as `start`, and sums the gradients since.
    """

    def __init__(self, parameters: list[Tensor], saved: dict[str, Any] | None = None) -> None:
        self._parameters, self.steps = parameters, (saved or {}).get("steps", 0)
        if saved is None:
            self.start, self._gradients = Shelf(parameters), [torch.zeros_like(p) for p in parameters]
        else:
            self.start = Shelf(tensor.to(p) for tensor, p in zip(saved["start"], parameters))
            self._gradients = [tensor.to(p) for tensor, p in zip(saved["gradients"], parameters)]

    @torch.no_grad()
    def add_gradient(self) -> None:
        pairs = [(total, p.grad) for total, p in zip(self._gradients, self._parameters) if p.grad is not None]
        self.steps += 1
        if pairs:
            torch._foreach_add_([total for total, _ in pairs], [gradient for _, gradient in pairs])

    @torch.no_grad()
    def rates(self) -> list[float]:
        """Each tensor's rate: its distance moved over its summed gradient's norm, or 0."""
        moved = torch.stack([torch.dist(p, start) for p, start in zip(self._parameters, self.start)])
        return (moved / torch.stack(torch._foreach_norm(self._gradients))).nan_to_num(0, 0, 0).tolist()

    def gradient_size(self, index: int) -> Tensor:
        """A tensor of about the size of one step's gradient. Batch noise adds up as the root of the steps."""
        return self._gradients[index] / math.sqrt(max(self.steps, 1))

    def saved(self) -> dict[str, Any]:
        return {"start": self.start.saved(), "gradients": self._gradients, "steps": self.steps}
