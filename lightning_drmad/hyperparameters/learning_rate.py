"""The kind of hyperparameter that tunes the learning-rate schedule."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Bounds, Layout, OnOptimizer, Pace, log_bounds


class LearningRate(OnOptimizer):
    """A learning-rate schedule that multiplies each step's rate by `exp(θ(t))`, on top of any scheduler.

    Choose it to learn at which points of training the rate should be higher or lower. θ starts at zero, and is
    interpolated linearly between knots that are spread evenly over the planned steps.

    It needs `reverse=Exact()`, which replays the whole fit, and a Trainer that knows its number of steps in advance.
    `Online` cannot tune it.

    Args:
        knots: The number of values. With 1, the multiplier is the same throughout the fit.
        bounds: The lowest and highest multiplier that tuning may reach, with None for no limit.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import DrMAD, Exact, LearningRate
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"lr": LearningRate(knots=3)}, reverse=Exact())
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["lr"].shape
        torch.Size([3])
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
