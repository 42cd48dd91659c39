"""The schedule of the online updates, and the measurement of the optimizer's effective rate before each one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.tensors import copy_of

_GAP_SHARE = 0.035  # of the planned steps, which makes 24 updates
_LAST_SHARE = 0.85  # of the planned steps; the weights need the rest to settle under the final values
# An open fit is one that may stop early, or has no planned end.
_SHORTEST_GAP, _FIRST_OPEN_GAP, _OPEN_GROWTH = 2, 16, 1 / 8
_WINDOW = 32
_SLOWEST_OPEN_PACE, _BRISK_OPEN_UPDATES = 0.4, 12


@dataclass(frozen=True)
class UpdateSchedule:
    """Decides at which training steps the values are updated, and how far they move.

    Attributes:
        planned: The number of training steps that the fit plans to take. It may be infinite.
        may_stop_early: Whether the fit may end sooner. If so, or if it has no planned end, the gaps between updates
            start short and grow as it goes on.
    """

    planned: float
    may_stop_early: bool

    def gap_after(self, step: int) -> int | None:
        """The number of training steps from `step` to the next update, or None if no update is left."""
        gap = _GAP_SHARE * self.planned
        if self.may_stop_early or self.planned == math.inf:
            gap = min(gap, max(_FIRST_OPEN_GAP, _OPEN_GROWTH * step))
        gap = max(_SHORTEST_GAP, round(gap))
        return gap if step + gap <= _LAST_SHARE * self.planned else None

    def window(self, gap: int) -> int:
        """The number of steps before an update over which a `MotionWindow` watches the optimizer."""
        return min(gap, _WINDOW)

    def pace(self, step: int, updates_made: int) -> float:
        """The factor on the size of the update at `step`.

        It starts at 1, and falls to 0 over the second half of the updates, or to a floor if the fit has no end in
        sight.
        """
        left = 2 * (_LAST_SHARE + _GAP_SHARE / 2 - step / self.planned) / _LAST_SHARE
        return min(1.0, left, max(_SLOWEST_OPEN_PACE, _BRISK_OPEN_UPDATES / max(updates_made, 1)))


class MotionWindow:
    """Measures the optimizer's effective learning rate over a few steps, without knowing its update rule.

    It keeps the weights from when it was opened, as `start`, and sums the gradients since.
    """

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
        """End the window and return each tensor's rate: its distance moved over its summed gradient's norm, or 0."""
        moved = torch.stack([torch.dist(p, start) for p, start in zip(self._parameters, self.start)])
        gradient_norms, self._gradients = torch.stack(torch._foreach_norm(self._gradients)), []
        return (moved / gradient_norms).nan_to_num(0, 0, 0).tolist()

    def saved(self) -> dict[str, Any]:
        return {"start": self.start, "gradients": self._gradients}
