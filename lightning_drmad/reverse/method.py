"""What a way of reversing training provides to the adjoint loop."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.hyperparameters.effects import Accumulators
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.step_gradients import StepGraph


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
class Adjoint:
    """The derivatives that the loop carries back, and the names of the values that the steps were seen to use."""

    by_weights: list[Tensor]
    sums: Accumulators
    statistics: RunningStatistics
    used: set[str]


class ReversePass(ABC):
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

    def arrive(self, point: Point, adjoint: Adjoint) -> None:
        """Put the point's weights into the model."""
        self.run.load(point.weights)

    @abstractmethod
    def through_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
        """Carry `by_weights` back through the optimizer, in place; return the derivative by the gradient."""

    @abstractmethod
    def absorb(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        """Add the loss's curvature along `direction`, which is `change`, to `by_weights`."""

    def goes_on(self, point: Point, by_weights: list[Tensor]) -> bool:
        """Asked after each point. Every rank must answer alike."""
        return True

    def sequel(self) -> ReversePass | None:
        """The walk that carries on from this one's last point."""
        return None

    def warnings(self) -> list[str]:
        """Asked at the end: reasons not to trust the result, in plain words."""
        return []


class FitInfo(NamedTuple):
    """What is known of a fit at its first batch."""

    planned_steps: float = math.inf  # a hint only: training may stop sooner
    may_stop_early: bool = True
    weight_bytes: int = 0
    on_accelerator: bool = False
    rule: OptimizerRule | None = None


class Trajectory(ABC):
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

    #: Whether derivatives by the optimizer's settings are available.
    tunes_optimizer_settings = False

    @abstractmethod
    def new_trajectory(self, fit_info: FitInfo) -> Trajectory: ...

    def check(self, rule: OptimizerRule, settings: Settings) -> None:  # noqa: B027
        """Refuse, before training, an optimizer that this method cannot reverse."""

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in vars(self).items() if not key.startswith("_"))
        return f"{type(self).__name__}({settings})"
