"""The base classes of the kinds of hyperparameter.

A *kind* is a class such as `L2`, and a *declaration* is an instance that the user has given a name, as in
`{"l2": L2()}`. A declaration has one or more tensors of *values*, written θ, which tuning changes. Each tensor is found
under a *key*, such as "l2/net.0.weight".

A kind acts in one of four places, and its base class says which. The rest of the package works with these base classes,
and never refers to a particular kind.

    on the weights or their gradient    `Penalty` or `WeightMap`
    around the training step            `OnStep`
    on the optimizer's settings         `OnOptimizer`
    on each example's loss              `OnExamples`
"""

from __future__ import annotations

import copy
import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from lightning_drmad.base.errors import DrMADError

Bounds = tuple[float | None, float | None]

#: The log-strength of a penalty that is switched off. Its exponential is exactly zero in float32.
OFF = -120.0


def key_for(name: str, optimizer: int) -> str:
    """Return the key of one optimizer's part of a declaration or setting: "lr" for the first, and then "lr/1"."""
    return f"{name}/{optimizer}" if optimizer else name


def switched_on(value: Tensor) -> Tensor:
    """Return a mask of the values that are not `OFF`."""
    return value != OFF


class Pace(NamedTuple):
    """How fast a kind's values move by default. The fields are the arguments of `MetaAdam`."""

    lr: float
    shrinkage: float = 0.0
    shared_scale: bool = False


@dataclass(frozen=True)
class Layout:
    """The facts about a fit from which a kind works out the shapes of its values.

    `examples` returns the number of training examples, or None if that is unknown, and `steps` the planned number of
    optimizer steps. They are functions so that only the few kinds that need a count cause it to be computed.
    """

    module: nn.Module
    examples: Callable[[], int | None] = lambda: None
    steps: Callable[[], float] = lambda: math.inf
    #: The user's own number for each tuned setting of the optimizer, such as "lr".
    own_settings: Mapping[str, float] = field(default_factory=dict)

    def like_model(self, value: Tensor) -> Tensor:
        """Return a copy of `value` on the model's device: in float64 if the model uses that, otherwise in float32."""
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
    """The base class of every kind. An instance declares what to tune; the callback holds the values θ.

    A saved tuning job recognises a declaration by its `repr`, which lists its instance attributes. So a released kind
    must not gain, lose or rename one.
    """

    #: The range that tuning keeps θ in.
    bounds: Bounds = (None, None)
    pace = Pace(0.1)
    #: Whether `Online` can tune it. It cannot tune a kind that acts through the whole course of training.
    tunes_online = True
    #: Whether each tensor is updated as a shared level plus a deviation for each value, which suits log-strengths.
    two_level = False
    #: Whether an outer loop should take its starting values from one online fit.
    warm_starts = False
    #: Whether `Online` draws it back towards its start. Noise could otherwise carry it to where it has no derivative.
    drawn_back = False
    #: Whether too much of it does far more harm than too little, so that it takes only short steps above its start.
    rises_slowly = False
    #: Whether it may scale the training loss without limit, which under SGD is the same as raising the learning rate.
    may_scale_loss = False
    #: By how much a search over whole fits first shifts θ, or 0 if it leaves the kind alone.
    stride = 0.0
    #: What `in_unit` gives, as a word for the user.
    unit = "value"

    @classmethod
    def in_unit(cls, value: Tensor) -> Tensor:
        """Return the values as the numbers that a user would think of."""
        return value

    def bound_to(self, module: nn.Module) -> Hyperparameter:
        """Return this declaration as it applies to one model. A kind that starts at the model's numbers reads them now.

        It is called once the model is complete, before any of its values are made or applied.
        """
        return self

    def neutral(self) -> Hyperparameter:
        """Return this declaration with initial values that leave training as the user wrote it."""
        return self

    def _copy_with(self, **attributes: Any) -> Any:
        duplicate = copy.copy(self)
        vars(duplicate).update(attributes)
        return duplicate

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        """Return, by key, those of its values that are single numbers, as the user would write them in a config."""
        return {}

    @abstractmethod
    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        """Return the starting values by key. A key is `name`, or `name` followed by a slash and anything else."""

    def with_old_axes(self) -> Hyperparameter:
        """Return this declaration as it applies to values that were stored in format 1. See `Grouped.with_old_axes`."""
        return self

    @classmethod
    def rankings(cls, value: Tensor) -> list[Ranking]:
        """Return the tables that the report shows for a declaration of this kind, given its first tensor of values."""
        return []

    @classmethod
    def named(cls, class_name: str) -> type[Hyperparameter] | None:
        """Return the subclass with this name, or None. A `Result` records kinds by their class names."""
        found = (subclass.named(class_name) for subclass in cls.__subclasses__())
        return cls if cls.__name__ == class_name else next(filter(None, found), None)

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{key}={value!r}" for key, value in vars(self).items() if key != "pace" and not key.startswith("_")
        )
        return f"{type(self).__name__}({settings})"


class InLoss(Hyperparameter):
    """A kind whose values become part of the loss's graph, so that autograd gives their derivative."""

    #: Whether the model itself reads the values from `self.hyper`.
    read_by_model = False
    #: Whether autograd's derivative by the values is the true one, so that a check may compare it with a difference.
    follows_autograd = True
    #: Whether its values are single numbers whose derivative comes from running the step again with each one shifted.
    by_differences = False

    def advice_if_unused(self, name: str) -> str:
        """Return the remedy to show the user if the training loss does not depend on the values."""
        if self.read_by_model:
            return f"Read self.hyper[{name!r}] inside training_step, and keep it a tensor."
        return "Remove its declaration."


class OnStep(InLoss):
    """A kind that acts as a context around each training step.

    If it is `read_by_model`, its values also stay in `self.hyper` between steps, where validation can read them.
    """

    @abstractmethod
    def applied(self, name: str, values: Mapping[str, Tensor], module: nn.Module) -> AbstractContextManager[None]:
        """Return a context in which `module`'s training step uses `values`, and which leaves no trace afterwards."""


class OnExamples(InLoss):
    """A kind that weighs each training example's part in the loss. Its one key is its name."""

    #: Whether training uses the weights. If not, they are only found.
    apply = True
    #: For each example, the position of its group's value; None if each example has a value of its own.
    members: Tensor | None = None

    @abstractmethod
    def of_batch(self, value: Tensor, indices: Sequence[int]) -> Tensor:
        """Return the weights of the examples with these indices, as a differentiable function of `value`."""

    @abstractmethod
    def applied(
        self, name: str, value: Tensor, weights: Tensor, module: nn.Module, batch: Any
    ) -> AbstractContextManager[Any]:
        """Return a context in which the training step on `batch` multiplies each example's loss by its weight."""

    def scoring(self, name: str, weights: Tensor, module: nn.Module, batch: Any) -> AbstractContextManager[Any]:
        """As `applied`, such that the loss's derivative by each weight says how badly that example fits."""
        return self.applied(name, weights.new_zeros(1), weights, module, batch)

    def catches_losses(self, module: nn.Module, name: str) -> bool:
        """Whether it has to find each example's loss within `module`'s step. It must then define `probing`."""
        return False

    def probing(self, name: str, weights: Tensor, module: nn.Module, batch: Any) -> AbstractContextManager[Any]:
        """As `applied`. It gives an object whose `verify(name, loss)` raises if weights of zero have missed."""
        raise NotImplementedError


class OnOptimizer(Hyperparameter):
    """A kind that multiplies one setting of the optimizer during each update.

    Its key is its name. It may have more, from `key_for`, for the later optimizers of a fit that has several.
    """

    #: The entry of each parameter group that it multiplies, such as "lr".
    setting: str
    unit = "multiplier"
    tunes_online = False

    @abstractmethod
    def log_factor(self, value: Tensor, step: int, planned_steps: float) -> Tensor:
        """Return the logarithm of the multiplier at `step`, as a differentiable function of `value`."""

    def is_constant(self, value: Tensor) -> bool:
        """Whether `log_factor` is known to be the same at every step."""
        return False

    @classmethod
    def in_unit(cls, value: Tensor) -> Tensor:
        return value.exp()

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        return {key: own * math.exp(values[key].mean()) for key, own in self.own_numbers(name, layout).items()}

    def own_numbers(self, name: str, layout: Layout) -> dict[str, float]:
        """Return the user's number that each key multiplies."""
        found = layout.own_settings.items()
        return {name + key.removeprefix(self.setting): x for key, x in found if key.partition("/")[0] == self.setting}


_NUMBERS = WeakIdKeyDictionary()  # by tensor: its version, and the number that it then held


def number_in(value: Tensor) -> float:
    """Return the number in a tensor of one value, unseen by any torch function mode.

    It is read once for each change, since a read makes the host wait for the device.
    """
    with torch._C.DisableTorchFunction():
        if (known := _NUMBERS.get(value)) is None or known[0] != value._version:
            known = _NUMBERS[value] = value._version, value.item()
        return known[1]


@lru_cache  # every training step asks, but θ changes only at an update
def is_rounding_of(theta: float, start: float) -> bool:
    """Return whether θ is still `start`, in float64 or float32. The model's own number should then be used exactly."""
    return theta in (start, *struct.unpack("f", struct.pack("f", start)))


def checked_bounds(bounds: Bounds) -> Bounds:
    """Return the user's bounds as a tuple, or raise unless they are a lower and an upper bound, in that order."""
    if len(bounds) != 2 or (bounds[0] is not None and bounds[1] is not None and not bounds[0] < bounds[1]):
        raise DrMADError(f"bounds must be (lower, upper) with lower < upper, or None for no limit; got {bounds!r}.")
    return bounds[0], bounds[1]


def log_of(number: float, setting: str) -> float:
    """Return the logarithm of a user's number, or raise unless it is positive and finite. `setting` is its name."""
    if isinstance(number, bool) or not isinstance(number, int | float) or not 0 < number < math.inf:
        raise DrMADError(f"{setting} is tuned by its logarithm, so it must be a positive number; got {number!r}.")
    return math.log(number)


def log_bounds(bounds: Bounds) -> Bounds:
    """Convert bounds on `exp(θ)` to bounds on θ. A lower bound of 0 means that there is none."""
    lower, upper = checked_bounds(bounds)
    return (log_of(lower, "A bound") if lower else None, None if upper is None else log_of(upper, "A bound"))
