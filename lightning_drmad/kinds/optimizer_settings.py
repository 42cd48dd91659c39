"""The kinds of hyperparameter that multiply a setting of the optimizer: `LearningRate` and `WeightDecay`."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.kind import Bounds, Layout, OnOptimizer, Pace, log_bounds


class LearningRate(OnOptimizer):
    """A multiplier `exp(θ)` on the learning rate, on top of any scheduler and the same for every parameter group.

    Each optimizer has its own. With several, the keys are the declared name, then "lr/1" and so on.

    `Online` chooses it by short trials before the first step, with any optimizer that does not set its own rate.
    `MetaTrainer` takes the rate from one such fit.

    With `reverse=Exact()` it is a schedule instead, tuned by its hypergradient: θ is interpolated linearly between
    knots that are spread evenly over the planned steps.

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
    stride = math.log(2)
    tunes_online = True

    def __init__(self, *, knots: int = 10, bounds: Bounds = (None, None)) -> None:
        if not isinstance(knots, int) or knots < 1:
            raise DrMADError(f"knots must be a whole number, at least 1; got {knots!r}.")
        self.knots = knots
        self.bounds = log_bounds(bounds)

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        return {key: torch.zeros(self.knots) for key in self.own_numbers(name, layout) or [name]}

    def log_factor(self, value: Tensor, step: int, planned_steps: float) -> Tensor:
        if self.knots == 1:
            return value[0]
        if not 0 < planned_steps < math.inf and (value != value[0]).any():
            raise DrMADError("LearningRate spreads its knots over the planned steps. Set the Trainer's max_steps.")
        position = min(step / max(planned_steps - 1, 1), 1.0) * (self.knots - 1)
        left = int(position)
        return (1 - (position - left)) * value[left] + (position - left) * value[min(left + 1, self.knots - 1)]

    def is_constant(self, value: Tensor) -> bool:
        return len(set(value.tolist())) == 1


class WeightDecay(OnOptimizer):
    """A multiplier `exp(θ)` on the optimizer's own `weight_decay`, whether that is decoupled, as in AdamW, or not.

    Choose it to get one number for your config; `L2` usually gains more. It starts at the optimizer's setting, which
    must be above zero in some parameter group. Groups without decay stay without.

    Args:
        bounds: The lowest and highest multiplier that tuning may reach, with None for no limit.

    Example:
        >>> import torch
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import Online, WeightDecay
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> model, online = ToyModel(), Online({"decay": WeightDecay()})
        >>> model.configure_optimizers = lambda: torch.optim.AdamW(model.parameters(), 0.01, weight_decay=0.1)
        >>> Trainer(max_steps=40, callbacks=[online], logger=False, enable_checkpointing=False).fit(model, ToyData())
        >>> list(online.result.settings)
        ['decay']
    """

    setting = "weight_decay"
    pace = Pace(0.5)
    stride = math.log(3)
    tunes_online = warm_starts = drawn_back = True

    def __init__(self, *, bounds: Bounds = (None, None)) -> None:
        self.bounds = log_bounds(bounds)

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        if not layout.own_settings[self.setting]:
            raise DrMADError(
                f"{name!r} multiplies the optimizer's weight_decay, which is zero. Give the optimizer one to start "
                "from, such as weight_decay=0.01."
            )
        return {name: torch.zeros(())}

    def log_factor(self, value: Tensor, step: int, planned_steps: float) -> Tensor:
        return value

    def is_constant(self, value: Tensor) -> bool:
        return True
