"""What a way of reversing training provides to the adjoint loop."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from lightning_drmad.hyperparameters.effects import Sums
from lightning_drmad.reverse.derivatives import StepGraph
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.normalisation import RunningStatistics
from lightning_drmad.reverse.rules.base import OptimizerRule, Settings
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.vectors import copy_of


class TakeSnapshot(Protocol):
    def __call__(self, *, state: bool) -> Snapshot:
        """A copy of training as it stands, with or without the optimizer's state."""


@dataclass
class Point:
    """A place on the way back: the weights at which step `index` is differentiated, standing for `span` steps."""

    index: int
    weights: list[Tensor]
    span: int = 1
    gradient: list[Tensor] | None = None  # before clipping, where it is known already
    on_path: bool = False  # these are the very weights of that step, so its loss must come out as recorded
    graph: StepGraph | None = None  # where the step has just been run at these weights


@dataclass
class ObjectiveGradient:
    """The objective's derivatives at the end of training, the same on every rank. The reverse pass consumes them."""

    by_parameters: list[Tensor]
    by_values: dict[str, Tensor]  # of the values that the validation step itself reads
    statistics: RunningStatistics

    def copy(self) -> ObjectiveGradient:
        return ObjectiveGradient(copy_of(self.by_parameters), self.by_values, self.statistics.copy())


@dataclass
class Adjoint:
    """The derivatives that the loop carries back, and the names of the values that the steps were seen to use."""

    by_weights: list[Tensor]
    sums: Sums
    statistics: RunningStatistics
    used: set[str]


class Walk(ABC):
    """One reverse pass. The adjoint loop calls the methods in this order for each point."""

    #: Whether the points are meant to be those of the real run.
    exact = False

    def __init__(self, run: Run) -> None:
        self.run = run

    @abstractmethod
    def points(self) -> Iterator[Point]:
        """From the end of training towards its start, each with the model's buffers set."""

    def itinerary(self) -> tuple[list[int], int]:
        """The steps in the order in which their batches are first needed, and how many are needed again."""
        return [], 0

    def arrive(self, point: Point) -> None:
        """Put the point's weights into the model."""
        self.run.load(point.weights)

    @abstractmethod
    def through_update(self, point: Point, by_weights: list[Tensor], sums: Sums) -> list[Tensor]:
        """Carry `by_weights` back through the optimizer, in place; return the derivative by the gradient."""

    @abstractmethod
    def absorb(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        """Add the loss's curvature along `direction`, which is `change`, to `by_weights`."""

    def take(self, step: StepBack, point: Point, adjoint: Adjoint) -> list[Tensor]:
        """Run the loop's body, which calls the methods above. A walk may run it compiled."""
        return step(self, point, adjoint)

    def goes_on(self, point: Point, by_weights: list[Tensor]) -> bool:
        """Asked after each point. Every rank must answer alike."""
        return True

    def sequel(self) -> Walk | None:
        """The walk that carries on from this one's last point."""
        return None

    def doubts(self) -> list[str]:
        """Asked at the end: reasons not to trust the result, in plain words."""
        return []


StepBack = Callable[[Walk, Point, Adjoint], list[Tensor]]


class Outlook(NamedTuple):
    """What is known of a fit at its first batch."""

    planned_steps: float = math.inf  # a hint only: training may stop sooner
    may_stop_early: bool = True
    weight_bytes: int = 0
    on_accelerator: bool = False
    rule: OptimizerRule | None = None


class Path(ABC):
    """What one fit keeps of its weights for the way back."""

    first: Snapshot
    #: Its name in checkpoints, which must never change.
    stored_as: str

    @abstractmethod
    def watches(self, index: int) -> bool:
        """Whether to call `record` for this step, and keep its random state so that it can be replayed exactly."""

    @abstractmethod
    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        """Called before each watched step."""

    @abstractmethod
    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        """The hypergradients. It may leave the model at other weights."""

    @abstractmethod
    def saved(self) -> dict[str, Any]:
        """Tensors and plain data from which `resume` carries on."""

    @abstractmethod
    def resume(self, saved: dict[str, Any]) -> None: ...

    def close(self) -> None:  # noqa: B027
        """The fit is over. Release all but the least that `saved` needs."""


class Reverse(ABC):
    """How to differentiate training. It holds settings only, so one object can serve many fits."""

    #: Whether derivatives by the learning rate are available.
    tunes_learning_rate = False

    def for_tuning(self) -> Reverse | None:
        """A method that steers the two-level update better than this one does, if there is one."""
        return None

    @abstractmethod
    def new_path(self, outlook: Outlook) -> Path: ...

    def check(self, rule: OptimizerRule, settings: Settings) -> None:  # noqa: B027
        """Refuse, before training, an optimizer that this method cannot reverse."""

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in vars(self).items() if not key.startswith("_"))
        return f"{type(self).__name__}({settings})"
