"""`Online()` beside the plain fit where little can be tuned in time: 150 steps of 16, on few rows and on all."""

from __future__ import annotations

import argparse
from dataclasses import replace
from statistics import geometric_mean

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.sweep_tasks import sweep_task
from benchmarks.table_data import SECOND_SET, TABLES
from lightning_drmad import Online

_STEPS, _BATCH, _FEW_ROWS = 150, 16, 160


def over_plain(name: str, seed: int, rows: int | None, max_cost: float | None) -> float:
    whole = sweep_task(name, seed)
    train, val, test = whole.parts
    parts = tuple(column[:rows] for column in train), val, test
    task = replace(whole, parts=parts, steps=_STEPS, batch=_BATCH, validation_batch=_BATCH)
    key = f"{name}, seed {seed}, {rows or 'all'} rows"
    plain = stored(FOLDER / "short_fits.json", key, lambda: task.bare_fit(task.model()).test)
    return task.fit(task.model(), Online(max_cost=max_cost)).test / plain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES + SECOND_SET, default=TABLES + SECOND_SET)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    prepare(threads=1)
    lines = []
    for rows, max_cost in (None, None), (_FEW_ROWS, None), (_FEW_ROWS, 2.0):
        ratios = [over_plain(name, seed, rows, max_cost) for name in options.tables for seed in options.seeds]
        figures = f"{geometric_mean(ratios):.2f}", str(sum(ratio > 1.02 for ratio in ratios)), f"{max(ratios):.2f}"
        lines.append([str(rows or "All"), str(max_cost or "Default"), *figures])
    print(table(["Training rows", "`max_cost`", "Test loss over plain", "Fits over 2% behind", "Worst fit"], lines))


if __name__ == "__main__":
    main()
