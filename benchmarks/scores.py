"""Turns fits into ratios. Every ratio is between two fits on the same seed, and every mean is geometric."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean, median
from typing import NamedTuple, TypeVar

from benchmarks.cases import PLAIN, Case, Figures
from benchmarks.runner import Row

#: A task counts as behind if its mean test loss is more than this multiple of the plain fit's.
BEHIND = 1.03
Key = TypeVar("Key", bound=Hashable)


class Ratios(NamedTuple):
    """Those of one fit."""

    task: str
    start: str
    seed: int
    method: str
    #: Its test loss over that of its case's reference.
    score: float
    #: Its test loss over that of the same fit with no callback.
    over_plain: float
    #: Its ratio of test to validation loss, over the plain fit's. Above 1, its validation loss flatters it.
    flattery: float | None
    time: float | None
    verdict: str | None = None


class Summary(NamedTuple):
    """One method's ratios, over tasks and seeds."""

    fits: int
    mean: float
    #: Of the tasks' means.
    median: float
    #: The mean over tasks, on each seed.
    by_seed: dict[int, float]
    by_task: dict[str, float]
    #: The tasks that are behind the plain fit, each with its mean ratio to that.
    behind: dict[str, float]
    flattery: float | None
    time: float | None


def ratios(cases: Sequence[Case], rows: Iterable[Row]) -> list[Ratios]:
    """In the order of the cases and their methods, whatever the order of the rows."""
    fits = {(row.task, row.start, row.seed, row.method): row for row in rows}
    seeds = sorted({row.seed for row in fits.values()})
    found = []
    for case in cases:
        for method in (*case.baselines, *case.methods):
            for seed in seeds:
                place = case.task, case.start, seed
                if row := fits.get((*place, method)):
                    found.append(_ratios(row, fits[(*place, PLAIN)], fits[(*place, case.reference)]))
    return found


def _ratios(row: Row, plain: Row, reference: Row) -> Ratios:
    return Ratios(
        row.task,
        row.start,
        row.seed,
        row.method,
        score=_loss(row.figures) / _loss(reference.figures),
        over_plain=_loss(row.figures) / _loss(plain.figures),
        flattery=_over(_test_over_val(row.figures), _test_over_val(plain.figures)),
        time=_over(row.figures.seconds, plain.figures.seconds) if row.timed and plain.timed else None,
        verdict=row.figures.verdict,
    )


def _loss(figures: Figures) -> float:
    """A fit that diverged is as bad as can be."""
    return math.inf if math.isnan(figures.test) else figures.test


def _test_over_val(figures: Figures) -> float | None:
    return _over(figures.test, figures.val)


def _over(above: float | None, below: float | None) -> float | None:
    return above / below if above is not None and below else None


def summary(fits: Sequence[Ratios]) -> Summary:
    tasks = grouped(fits, lambda fit: fit.task)
    seeds = grouped(fits, lambda fit: fit.seed)
    by_task = {task: _mean(fit.score for fit in each) for task, each in tasks.items()}
    over_plain = {task: _mean(fit.over_plain for fit in each) for task, each in tasks.items()}
    return Summary(
        fits=len(fits),
        mean=_mean(fit.score for fit in fits),
        median=median(by_task.values()),
        by_seed={seed: _mean(fit.score for fit in each) for seed, each in seeds.items()},
        by_task=by_task,
        behind={task: ratio for task, ratio in over_plain.items() if ratio > BEHIND},
        flattery=_mean_if_known([fit.flattery for fit in fits]),
        time=_mean_if_known([fit.time for fit in fits]),
    )


def grouped(fits: Iterable[Ratios], key: Callable[[Ratios], Key]) -> dict[Key, list[Ratios]]:
    groups = defaultdict(list)
    for fit in fits:
        groups[key(fit)].append(fit)
    return dict(groups)


def _mean(values: Iterable[float]) -> float:
    """Unlike the standard library's, it takes the zeros and infinities of fits that diverged."""
    logs = [math.log(value) if value else -math.inf for value in values]
    return math.inf if math.inf in logs else math.exp(fmean(logs))


def _mean_if_known(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return _mean(known) if len(known) == len(values) else None
