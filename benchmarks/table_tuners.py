"""This library's methods on the table benchmark, with their defaults."""

from __future__ import annotations

import time
from typing import Any

from lightning.pytorch import Trainer

from benchmarks.table_searches import Row
from benchmarks.table_task import Task
from lightning_drmad import L2, DrMAD, MetaTrainer, Online


def online(task: Task, *, fits: int, init: float | None = None, note: str = "") -> dict[str, Row]:
    callback, rows, started = Online({"l2": L2(init=init)}), {}, time.perf_counter()
    for count in range(1, fits + 1):
        loss = task.fit(task.model(), callback).test
        rows[f"`Online`, {count} fit{'s' * (count > 1)}{note}"] = Row(loss, count, time.perf_counter() - started)
    return rows


def meta_trainer(task: Task, **options: Any) -> dict[str, Row]:
    fits = 0

    def counted() -> Trainer:
        nonlocal fits
        fits += 1
        return task.trainer()

    model, started = task.model(), time.perf_counter()
    MetaTrainer(counted, DrMAD({"l2": L2()}), progress=False).fit(model, *task.loaders(), **options)
    name = ", ".join(["`MetaTrainer`", *(f"`{option}`" for option in options)])
    return {name: Row(task.losses(model).test, fits, time.perf_counter() - started)}
