"""Makes the fits that a list of cases needs, in this process or in workers."""

from __future__ import annotations

import math
import multiprocessing
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import NamedTuple

from benchmarks.cases import ONLINE, PLAIN, Case, Figures, Method
from benchmarks.measure import prepare

_warmed_up: set[str] = set()  # the methods that this process has run once


@dataclass(frozen=True)
class Plan:
    seeds: Sequence[int]
    #: This library's methods to run, and the costly baselines to measure where they are not stored.
    methods: Sequence[str] = (ONLINE,)
    #: Whether to make the plain fit again beside ours, so that their times can be compared.
    timed: bool = False


class Row(NamedTuple):
    """One fit. One of ours that raised an error has an infinite loss, and the error as its `failure`."""

    task: str
    start: str
    seed: int
    method: str
    figures: Figures
    #: Whether it ran just now, in a warm process, so that its time compares with the plain fit's.
    timed: bool = False
    failure: str | None = None


def run(cases: Sequence[Case], plan: Plan, jobs: int = 1) -> Iterator[Row]:
    """The rows as they are finished.

    One process takes all starts of a task on a seed, since they share baselines.
    """
    tasks = dict.fromkeys(case.task for case in cases)
    shares = [([case for case in cases if case.task == task], seed) for seed in plan.seeds for task in tasks]
    if jobs == 1:
        for share, seed in shares:
            yield from _rows(share, seed, plan)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=prepare, initargs=(1,))
    try:
        for finished in as_completed([pool.submit(_all_rows, share, seed, plan) for share, seed in shares]):
            yield from finished.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _all_rows(cases: Sequence[Case], seed: int, plan: Plan) -> list[Row]:
    return list(_rows(cases, seed, plan))


def _rows(cases: Sequence[Case], seed: int, plan: Plan) -> Iterator[Row]:
    for case in cases:
        ours = {name: method for name, method in case.methods.items() if name in plan.methods}
        timed = plan.timed and bool(ours)
        for name, baseline in case.baselines.items():
            is_wanted = not baseline.costly or name == case.reference or name in plan.methods
            if (is_wanted or baseline.is_stored(seed)) and not (timed and name == PLAIN):
                yield Row(case.task, case.start, seed, name, baseline.figures(seed))
        if timed:
            _warm_up(case, seed, ours)
            yield Row(case.task, case.start, seed, PLAIN, case.fit(seed), timed)
        for name, method in ours.items():
            yield _attempt(case, seed, name, method)._replace(timed=timed)


def _warm_up(case: Case, seed: int, methods: dict[str, Method]) -> None:
    """A process's first fit imports much of torch, and each method loads more when it first runs."""
    for name in methods.keys() - _warmed_up:
        _attempt(case, seed, name, methods[name])
        _warmed_up.add(name)


def _attempt(case: Case, seed: int, name: str, method: Method) -> Row:
    """A failure is a result too, and must not cost the rest of a long run."""
    try:
        return Row(case.task, case.start, seed, name, method(seed))
    except Exception as error:
        traceback.print_exc()
        return Row(case.task, case.start, seed, name, Figures(math.inf), failure=repr(error))
