"""The interfaces that every reverse method implements.

A `Reverse` holds the user's settings. For each fit it makes a `Trajectory`, which stores weights during training. After
the fit, most trajectories hand a `ReversePass` to the loop in adjoint.py, which visits that pass's `Point`s in turn.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from lightning_drmad.autodiff.derivatives import ObjectiveGradient
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.step_gradients import StepGraph
from lightning_drmad.kinds.effects import Accumulators


class TakeSnapshot(Protocol):
    """A function that copies the training state. A trajectory calls it only for the steps that it keeps."""

    def __call__(self, *, state: bool) -> Snapshot:
        """Return a copy of the weights and buffers, and of the optimizer's state if `state` is true."""


@dataclass
class Point:
    """One stop of the reverse pass: step `index` is differentiated at `weights`, and stands for `span` steps."""

    index: int
    weights: list[Tensor]
    span: int = 1
    gradient: list[Tensor] | None = None  # the step's gradient before clipping, if it is already known
    on_path: bool = False  # training really had these weights at this step, so the loss must match the record
    graph: StepGraph | None = None  # the step's autograd graph, if it has already been run at these weights


@dataclass
class Adjoint:
    """Everything that the reverse pass carries from one point to the next.

    Attributes:
        by_weights: The objective's derivative by the weights at the present point.
        sums: The running totals that become the hypergradients.
        statistics: The derivatives by running statistics, such as BatchNorm's.
        used: The keys of the values that some step or the objective has been seen to use.
    """

    by_weights: list[Tensor]
    sums: Accumulators
    statistics: RunningStatistics
    used: set[str]


class ReversePass(ABC):
    """One walk back through a run. It chooses the points, and models the optimizer's update at each.

    For each point, the loop calls `load_point`, `pull_back_update`, `add_hvp` and `should_continue`, in that
    order.
    """

    #: Whether the pass visits every step of the run, at its real weights.
    exact = False

    def __init__(self, run: Run) -> None:
        self.run = run

    @abstractmethod
    def points(self) -> Iterator[Point]:
        """Yield the points from the end of training towards its start, loading each one's buffers first."""

    def batch_order(self) -> tuple[list[int], int]:
        """Return the steps in the order in which their batches are first read, so that workers can read ahead.

        The second result says how many of the latest steps' batches may be asked for again.
        """
        return [], 0

    def load_point(self, point: Point, adjoint: Adjoint) -> None:
        """Put the point's weights into the model."""
        self.run.load(point.weights)

    @abstractmethod
    def pull_back_update(self, point: Point, by_weights: list[Tensor], sums: Accumulators) -> list[Tensor]:
        """Carry `by_weights` back through the optimizer, in place; return the derivative by the gradient."""

    @abstractmethod
    def add_hvp(self, point: Point, by_weights: list[Tensor], direction: list[Tensor], change: list[Tensor]) -> None:
        """Add `change`, the loss's Hessian-vector product (HVP) with `direction`, to `by_weights` in place."""

    def should_continue(self, point: Point, by_weights: list[Tensor]) -> bool:
        """Return whether to go on to the next point. Every rank must give the same answer."""
        return True

    def next_pass(self) -> ReversePass | None:
        """Return the pass that takes over after this one's last point, if any. It is skipped after an early stop."""
        return None

    def warnings(self) -> list[str]:
        """Return the reasons not to trust the result, worded for the user. It is called once, at the end."""
        return []


class FitInfo(NamedTuple):
    """What is known about a fit at its first batch. A method uses it to decide what to store."""

    planned_steps: float = math.inf  # a hint only: training may stop sooner
    may_stop_early: bool = True
    weight_bytes: int = 0
    on_accelerator: bool = False
    rule: OptimizerRule | None = None
    weighs_examples: bool = False


class Trajectory(ABC):
    """The weights that one fit stores during training, and the way to compute hypergradients from them."""

    first: Snapshot
    #: The trajectory's name in Lightning checkpoints. Changing it would break the resuming of existing ones.
    stored_as: str

    @abstractmethod
    def watches(self, index: int) -> bool:
        """Return whether `record` should be called for this step.

        The recorder also keeps the random state of a watched step, so that the step can be replayed exactly.
        """

    @abstractmethod
    def record(self, index: int, take_snapshot: TakeSnapshot) -> None:
        """Store what is needed of the state just before the update of step `index`, a watched step."""

    @abstractmethod
    def reverse(self, run: Run, final: Snapshot, objective: ObjectiveGradient) -> tuple[dict[str, Tensor], Diagnostics]:
        """Return the hypergradients by key, and the diagnostics. The model may be left at earlier weights."""

    @abstractmethod
    def saved(self) -> dict[str, Any]:
        """Return the tensors and plain data that a Lightning checkpoint needs in order to resume this trajectory."""

    @abstractmethod
    def resume(self, saved: dict[str, Any]) -> None:
        """Restore the trajectory from what `saved` returned."""

    def close(self) -> None:  # noqa: B027
        """Release storage once the fit is over. `saved` must still work afterwards."""


class Reverse(ABC):
    """The base class of the methods that differentiate training, such as `Exact` and `Shortcut`.

    A method holds settings only, so one object can serve many fits.
    """

    def differentiates(self, setting: str) -> bool:
        """Whether the method can differentiate by this setting of the optimizer, such as "lr"."""
        return setting == "weight_decay"

    @abstractmethod
    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        """Return an empty trajectory for a fit that is about to start."""

    def check(self, rule: OptimizerRule, settings: Settings) -> None:  # noqa: B027
        """Raise `DrMADError`, before training, if this method cannot reverse the optimizer with these settings."""

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in vars(self).items() if not key.startswith("_"))
        return f"{type(self).__name__}({settings})"
