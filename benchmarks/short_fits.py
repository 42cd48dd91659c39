"""`Online()` beside the plain fit where little can be tuned in time: short fits in small batches."""

from __future__ import annotations

import argparse
from dataclasses import replace
from itertools import product
from statistics import geometric_mean

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.sweep_tasks import sweep_task
from benchmarks.table_data import SECOND_SET, TABLES
from lightning_drmad import Online

_FEW_ROWS, _USUAL_BATCH = 160, 16
_STEPS = {_USUAL_BATCH: 150, 4: 300}  # by the size of a batch


def over_plain(name: str, seed: int, batch: int, rows: int | None, max_cost: float | None) -> float:
    whole = sweep_task(name, seed)
    train, val, test = whole.parts
    parts = tuple(column[:rows] for column in train), val, test
    task = replace(whole, parts=parts, steps=_STEPS[batch], batch=batch, validation_batch=_USUAL_BATCH)
    key = f"{name}, seed {seed}, {rows or 'all'} rows" + ("" if batch == _USUAL_BATCH else f", batches of {batch}")
    plain = stored(FOLDER / "short_fits.json", key, lambda: task.bare_fit(task.model()).test)
    return task.fit(task.model(), Online(max_cost=max_cost)).test / plain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES + SECOND_SET, default=TABLES + SECOND_SET)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    prepare(threads=1)
    lines = []
    for batch, (rows, max_cost) in product(_STEPS, [(None, None), (_FEW_ROWS, None), (_FEW_ROWS, 2.0)]):
        ratios = [over_plain(name, seed, batch, rows, max_cost) for name in options.tables for seed in options.seeds]
        figures = f"{geometric_mean(ratios):.2f}", str(sum(ratio > 1.02 for ratio in ratios)), f"{max(ratios):.2f}"
        lines.append([str(batch), str(rows or "All"), str(max_cost or "Default"), *figures])
    heads = ["Batch", "Training rows", "`max_cost`", "Test loss over plain", "Fits over 2% behind", "Worst fit"]
    print(table(heads, lines))


if __name__ == "__main__":
    main()
