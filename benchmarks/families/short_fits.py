"""`Online()` where little can be tuned in time: short fits on the sixteen tables, in small batches."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lightning.pytorch import Callback

from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Figures, with_callback
from benchmarks.sweep_tasks import sweep_task
from benchmarks.table_data import SECOND_SET, TABLES
from lightning_drmad import Online

_VALIDATION_BATCH = 16


class _Size(NamedTuple):
    batch: int
    steps: int
    rows: int | None  # for training; None takes all


_STARTS = {
    "batch-16": _Size(16, 150, None),
    "batch-16-few-rows": _Size(16, 150, 160),
    "batch-4": _Size(4, 300, None),
    "batch-4-few-rows": _Size(4, 300, 160),
}


def short(_: Path) -> list[Case]:
    return [_case(table, start) for start in _STARTS for table in TABLES + SECOND_SET]


def _case(table: str, start: str) -> Case:
    fit = partial(_fit, table, _STARTS[start])
    plain = Baseline(FOLDER / "short.json", f"{table}, {start}", fit)
    return Case(table, start, fit, {PLAIN: plain}, {ONLINE: with_callback(fit, Online)})


def _fit(table: str, size: _Size, seed: int, *callbacks: Callback) -> Figures:
    whole = sweep_task(table, seed)
    train, val, test = whole.parts
    parts = tuple(column[: size.rows] for column in train), val, test
    task = replace(whole, parts=parts, steps=size.steps, batch=size.batch, validation_batch=_VALIDATION_BATCH)
    return task.fit(task.model(), *callbacks)
