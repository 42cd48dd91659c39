"""What every kind of hyperparameter provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_drmad.errors import DrMADError

Bounds = tuple[float | None, float | None]


class Pace(NamedTuple):
    """The default meta-optimizer's settings for one kind."""

    lr: float
    shrinkage: float = 0.0
    shared_scale: bool = False


@dataclass(frozen=True)
class Layout:
    """What a kind may size its values by. The counts are functions because few kinds need them."""

    module: nn.Module
    examples: Callable[[], int | None] = lambda: None
    steps: Callable[[], float] = lambda: math.inf

    def like_model(self, value: Tensor) -> Tensor:
        """A copy on the model's device, in its floating type but never below float32."""
        floats = [p for p in self.module.parameters() if p.is_floating_point()]
        dtype = torch.float64 if any(p.dtype == torch.float64 for p in floats) else torch.float32
        return value.detach().to(floats[0].device if floats else value.device, dtype, copy=True)


class Hyperparameter(ABC):
    """A declaration of what to tune. It holds settings only; the callback holds the values."""

    #: The range `MetaTrainer` keeps values in, in the units of the values themselves.
    bounds: Bounds = (None, None)
    pace = Pace(0.1)

    @abstractmethod
    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        """The starting values by key, when declared under `name`."""

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{key}={value!r}" for key, value in vars(self).items() if key not in ("pace", "_old_axes")
        )
        return f"{type(self).__name__}({settings})"


def checked_bounds(bounds: Bounds) -> Bounds:
    if len(bounds) != 2 or (bounds[0] is not None and bounds[1] is not None and not bounds[0] < bounds[1]):
        raise DrMADError(f"bounds must be (lower, upper) with lower < upper, or None for no limit; got {bounds!r}.")
    return bounds[0], bounds[1]


def log_of(number: float, setting: str) -> float:
    if isinstance(number, bool) or not isinstance(number, int | float) or not 0 < number < math.inf:
        raise DrMADError(f"{setting} is tuned by its logarithm, so it must be a positive number; got {number!r}.")
    return math.log(number)


def log_bounds(bounds: Bounds) -> Bounds:
    lower, upper = checked_bounds(bounds)
    return (log_of(lower, "A bound") if lower else None, None if upper is None else log_of(upper, "A bound"))
