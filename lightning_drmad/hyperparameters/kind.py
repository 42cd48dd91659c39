"""The base classes of the kinds of hyperparameter.

A kind acts in one of four places, and has one of four base classes. The rest of the package knows these, and no kind
by name.

    on the weights or their gradient    `Penalty` or `WeightMap`
    around the training step            `OnStep`
    on the optimizer's settings         `OnOptimizer`
    on each example's loss              `OnExamples`
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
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


class Ranking(NamedTuple):
    """One table of the report, which lists the highest or lowest values of a tensor."""

    title: str
    #: What one value belongs to, such as "example". The user's `input_names` label the rows if it is "input".
    item: str
    unit: str
    #: The values in that unit.
    scores: Tensor
    descending: bool


class Hyperparameter(ABC):
    """A declaration of what to tune. It holds settings only; the callback holds the values θ.

    A saved tuning recognises a declaration by its `repr`, which lists its instance attributes. So a released kind must
    not gain, lose or rename one.
    """

    #: The range that tuning keeps θ in.
    bounds: Bounds = (None, None)
    pace = Pace(0.1)
    #: Whether `Online` can tune it. It cannot tune a kind that acts through the whole course of training.
    tunes_online = True
    #: Whether the two-level update suits it: each tensor holds log-strengths, which mostly move together.
    two_level = False

    @abstractmethod
    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        """The starting values by key. A key is `name`, or `name` followed by a slash and anything else."""

    def group_norms(
        self,
        name: str,
        values: Mapping[str, Tensor],
        module: nn.Module,
        first: Mapping[str, Tensor],
        last: Mapping[str, Tensor],
    ) -> dict[str, Tensor]:
        """By key, the norm of the weights under each value, if the outer loop should scale the values by that.

        `first` and `last` are a fit's first and last weights by name.
        """
        return {}

    def with_old_axes(self) -> Hyperparameter:
        """This declaration as it applies to values that were stored in format 1."""
        return self

    @classmethod
    def rankings(cls, value: Tensor) -> list[Ranking]:
        """The report's tables for this kind's first tensor of values."""
        return []

    @classmethod
    def named(cls, class_name: str) -> type[Hyperparameter] | None:
        """The kind with this class name, which is how a `Result` records it."""
        found = (subclass.named(class_name) for subclass in cls.__subclasses__())
        return cls if cls.__name__ == class_name else next(filter(None, found), None)

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{key}={value!r}" for key, value in vars(self).items() if key not in ("pace", "_old_axes")
        )
        return f"{type(self).__name__}({settings})"


class InLoss(Hyperparameter):
    """A kind whose values become part of the loss's graph, so that autograd gives their derivative."""

    #: Whether the model itself reads the values from `self.hyper`.
    read_by_model = False

    def advice_if_unused(self, name: str) -> str:
        """What the user should do if the training loss does not depend on the values."""
        if self.read_by_model:
            return f"Read self.hyper[{name!r}] inside training_step, and keep it a tensor."
        return "Remove its declaration."


class OnStep(InLoss):
    """A kind that acts as a context around each training step.

    If it is `read_by_model`, its values also stay in `self.hyper` between steps, where validation can read them.
    """

    @abstractmethod
    def applied(self, name: str, values: Mapping[str, Tensor], module: nn.Module) -> AbstractContextManager[None]:
        """A context in which `module`'s training step computes with `values`. It must leave no trace afterwards."""


class OnExamples(InLoss):
    """A kind that weighs each training example's part in the loss. Its one key is its name."""

    @abstractmethod
    def of_batch(self, value: Tensor, indices: Sequence[int]) -> Tensor:
        """The weights of the examples with these indices, as a differentiable function of `value`."""

    @abstractmethod
    def applied(self, name: str, weights: Tensor, module: nn.Module) -> AbstractContextManager[None]:
        """A context in which `module`'s training step multiplies each row's loss by its entry of `weights`."""


class OnOptimizer(Hyperparameter):
    """A kind that multiplies one setting of the optimizer during each update. Its one key is its name."""

    #: The entry of each parameter group that it multiplies, such as "lr".
    setting: str
    tunes_online = False

    @abstractmethod
    def log_factor(self, value: Tensor, step: int, planned_steps: float) -> Tensor:
        """The logarithm of the multiplier at `step`, as a differentiable function of `value`."""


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
