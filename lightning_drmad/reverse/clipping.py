"""Gradient clipping as Lightning does it, and its derivative."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_drmad.reverse.vectors import dot, norm

_GUARD = 1e-6  # what torch's clip_grad_norm_ adds to the norm


class Clipping(NamedTuple):
    by_norm: bool
    limit: float

    def apply(self, gradient: list[Tensor]) -> list[Tensor]:
        if not self.by_norm:
            return [part.clamp(-self.limit, self.limit) for part in gradient]
        return list(torch._foreach_mul(gradient, (self.limit / (norm(gradient) + _GUARD)).clamp(max=1)))

    def pull_back(self, gradient: list[Tensor], by_clipped: list[Tensor]) -> list[Tensor]:
        if not self.by_norm:
            return [by * (part.abs() <= self.limit) for part, by in zip(gradient, by_clipped)]
        length = norm(gradient)
        factor = self.limit / (length + _GUARD)
        along = torch.where(factor < 1, dot(gradient, by_clipped) / (length * (length + _GUARD)), 0)
        across = torch._foreach_sub(by_clipped, torch._foreach_mul(gradient, along))
        return list(torch._foreach_mul(across, factor.clamp(max=1)))
