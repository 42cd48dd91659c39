"""What the runner is given. A family is a list of cases, and a case is one task from one start."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from lightning.pytorch import Callback

from benchmarks.baselines import entries, stored

#: The names of the fit with no callback, and of the method that runs by default.
PLAIN, ONLINE = "plain", "online"
Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Figures:
    """The losses of the model that a user would keep, and whatever else its family measures."""

    test: float
    val: float | None = None
    error: float | None = None
    #: The test loss of the last weights, where those kept are a checkpoint's.
    last: float | None = None
    steps: int | None = None
    #: Process time, without loading data or scoring.
    seconds: float | None = None
    #: What a budget of fits said of its tuning.
    verdict: str | None = None

    def known(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


class Fit(Protocol):
    """Trains a new model with these callbacks. The seed sets the first weights and the batches."""

    def __call__(self, seed: int, /, *callbacks: Callback) -> Figures: ...


#: From a seed to figures.
Method = Callable[[int], Figures]


@dataclass(frozen=True)
class Baseline:
    """A method that does not use this library, so that its figures can be stored."""

    path: Path
    name: str
    measure: Callable[[int], Any]
    #: A costly baseline is shown where it is stored, and measured only when it is asked for by name.
    costly: bool = False

    def is_stored(self, seed: int) -> bool:
        return self._key(seed) in entries(self.path)

    def figures(self, seed: int) -> Figures:
        return Figures(**stored(self.path, self._key(seed), lambda: self.measure(seed).known()))

    def _key(self, seed: int) -> str:
        return f"{self.name}, seed {seed}"


@dataclass(frozen=True)
class Search(Baseline):
    """The trial that is best on validation data among the first `trials`. `measure` gives each trial's two losses."""

    trials: int | None = None

    def figures(self, seed: int) -> Figures:
        val, test = min(stored(self.path, self._key(seed), partial(self.measure, seed))[: self.trials])
        return Figures(test, val)


@dataclass(frozen=True)
class Case:
    """To reach a worker process it must pickle, so build it from `partial`s and not from lambdas."""

    task: str
    #: Cases with the same start are averaged together.
    start: str
    fit: Fit
    #: By name. One is `PLAIN`, which is `fit` with no callback.
    baselines: Mapping[str, Baseline]
    #: This library's, by name. One is `ONLINE`.
    methods: Mapping[str, Method]
    #: The name of the baseline by whose test loss, on the same seed, all others are divided.
    reference: str = PLAIN


def with_callback(fit: Fit, new_callback: Callable[[], Callback]) -> Method:
    """The method that gives each fit a new callback."""
    return partial(_fit_with, fit, new_callback)


def _fit_with(fit: Fit, new_callback: Callable[[], Callback], seed: int) -> Figures:
    return fit(seed, new_callback())


def timed(work: Callable[..., object], *arguments: Any, **options: Any) -> float:
    """Does the work, and returns its seconds of process time."""
    started = time.process_time()
    work(*arguments, **options)
    return time.process_time() - started


def best_on_validation(fits: Mapping[Choice, Figures]) -> tuple[Choice, Figures]:
    """The choice with the lowest validation loss, and its figures. A fit that diverged comes last."""

    def loss(choice: Choice) -> float:
        val = fits[choice].val
        return math.inf if val is None or math.isnan(val) else val

    best = min(fits, key=loss)
    return best, fits[best]
