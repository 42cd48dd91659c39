"""When the values move, and how far."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.tensors import copy_of

_GAP = 0.035  # of the planned steps, which makes 24 updates
_LAST = 0.85  # the weights need the rest of the fit to settle under the final values
_SHORTEST_GAP, _FIRST_OPEN_GAP, _OPEN_GROWTH = 2, 16, 1 / 8
_WINDOW = 32
_SLOWEST_OPEN_PACE, _BRISK_OPEN_UPDATES = 0.4, 12


@dataclass(frozen=True)
class UpdateSchedule:
    """`planned` may be infinite. A fit that `may_stop_early` gets short gaps at first, which grow with its age."""

    planned: float
    may_stop_early: bool

    def gap_after(self, step: int) -> int | None:
        """The steps until the next update, or None if there is none."""
        gap = _GAP * self.planned
        if self.may_stop_early or self.planned == math.inf:
            gap = min(gap, max(_FIRST_OPEN_GAP, _OPEN_GROWTH * step))
        gap = max(_SHORTEST_GAP, round(gap))
        return gap if step + gap <= _LAST * self.planned else None

    def window(self, gap: int) -> int:
        """The steps before an update over which the optimizer is watched."""
        return min(gap, _WINDOW)

    def pace(self, step: int, updates_made: int) -> float:
        """1 at first. It falls to nothing over the second half of the updates, or to a floor if no end is in sight."""
        left = 2 * (_LAST + _GAP / 2 - step / self.planned) / _LAST
        return min(1.0, left, max(_SLOWEST_OPEN_PACE, _BRISK_OPEN_UPDATES / max(updates_made, 1)))


class MotionWindow:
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
