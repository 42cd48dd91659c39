"""Measures how far the optimizer moves each tensor for a given gradient, so that it needs no rule."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from lightning_drmad.reverse.vectors import copy_of


class Window:
    """The weights a few steps ago, and the sum of the gradients since."""

    def __init__(self, parameters: list[Tensor], saved: dict[str, Any] | None = None) -> None:
        self._parameters = parameters
        if saved is None:
            self.start, self._gradients = copy_of(parameters), [torch.zeros_like(p) for p in parameters]
        else:
            self.start, self._gradients = (
                [tensor.to(p) for tensor, p in zip(saved[name], parameters)] for name in ("start", "gradients")
            )

    @torch.no_grad()
    def add_gradient(self) -> None:
        pairs = [(total, p.grad) for total, p in zip(self._gradients, self._parameters) if p.grad is not None]
        if pairs:
            torch._foreach_add_([total for total, _ in pairs], [gradient for _, gradient in pairs])

    @torch.no_grad()
    def close(self) -> list[float]:
        """Each tensor's rate: the distance moved for each unit of gradient. 0 where there was none."""
        moved = torch.stack([torch.dist(p, start) for p, start in zip(self._parameters, self.start)])
        pushed, self._gradients = torch.stack(torch._foreach_norm(self._gradients)), []
        return (moved / pushed).nan_to_num(0, 0, 0).tolist()

    def saved(self) -> dict[str, Any]:
        return {"start": self.start, "gradients": self._gradients}
