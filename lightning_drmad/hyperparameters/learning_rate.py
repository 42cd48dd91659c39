"""A tuned learning-rate schedule."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Bounds, Layout, OnOptimizer, Pace, log_bounds


class LearningRate(OnOptimizer):
    """Multiplies each step's learning rate by `exp(θ(t))`, on top of any scheduler. Needs `Exact`.

    θ starts at zero and is linear between `knots` values spread evenly over the planned steps. `bounds` limits the
    multiplier.
    """

    setting = "lr"
    pace = Pace(0.2)

    def __init__(self, *, knots: int = 10, bounds: Bounds = (None, None)) -> None:
        if not isinstance(knots, int) or knots < 1:
            raise DrMADError(f"knots must be a whole number, at least 1; got {knots!r}.")
        self.knots = knots
        self.bounds = log_bounds(bounds)

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        if not 0 < layout.steps() < math.inf:
            raise DrMADError("LearningRate spreads its knots over the planned steps. Set the Trainer's max_steps.")
        return {name: torch.zeros(self.knots)}

    def log_factor(self, value: Tensor, step: int, planned_steps: float) -> Tensor:
        position = min(step / max(planned_steps - 1, 1), 1.0) * (self.knots - 1)
        left = int(position)
        return (1 - (position - left)) * value[left] + (position - left) * value[min(left + 1, self.knots - 1)]
