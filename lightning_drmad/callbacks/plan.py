"""The instructions that a callback follows in one fit.

In a fit that the user runs, a callback does its own task. An outer loop hands it a `FitPlan` to have it do another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.injection import Observer
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.objective.monitor import Goal
from lightning_drmad.objective.validation_data import NONE_HELD_OUT, HeldOut


class Task:
    """What a callback does during one fit, besides applying the values. This base class only trains.

    A task's findings are its results, as tensors and plain data: a hypergradient, or the history of an online tuning.
    """

    #: Whether the fit ends with findings, which replace those that the callback holds.
    has_findings = False

    def refuse_unsupported(self, fit: Fit, declared: Declarations) -> None:
        """Raise `DrMADError`, before training, for a set-up in which the task cannot be done."""

    def new_observer(self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any]) -> Observer:
        """The observer that does the task, built at the first batch. `resumed` is what it saved in a checkpoint."""
        return Observer()


class Watcher(Protocol):
    """The hooks through which an outer loop sees the start of each fit."""

    def at_setup(self, fit: Fit) -> None:
        """Called from the callback's `setup`."""

    def at_start(self, fit: Fit) -> None:
        """Called when the optimizer exists, and no step has been taken."""


class Assessor(Protocol):
    """Measures a fit for an outer loop, whatever its task."""

    def watch(self, fit: Fit, goal: Goal, weights: Callable[[], TrainedWeights | None]) -> Callable[[], dict[str, Any]]:
        """Called as the fit starts. What it returns is called when training ends, and gives tensors and plain data."""


@dataclass(frozen=True)
class FitPlan:
    """The instructions for one fit. The defaults are those of a fit that the user runs."""

    task: Task
    held_out: HeldOut = NONE_HELD_OUT
    takes_fingerprint: bool = False
    #: Whether a penalty that has no `init` and no values starts switched off.
    starts_off: bool = False
    #: The random state to train from, set for every fit of an outer loop. It is restored after `setup`, because a
    #: `setup` hook may draw random numbers in the first fit only.
    random_at_start: RandomState | None = None
    watcher: Watcher | None = None
    assessor: Assessor | None = None
    #: Whether to start from the values that leave training as the user wrote it, whatever the declarations' `init`.
    is_untuned: bool = False
    #: Whether this is a refit, which keeps no training examples back.
    trains_on_everything: bool = False

    @property
    def repeats(self) -> bool:
        """Whether this is one of an outer loop's many fits."""
        return self.random_at_start is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"watcher": None}  # a spawned process changes nothing that the next fit starts from
