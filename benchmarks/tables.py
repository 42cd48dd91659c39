"""Test loss on real tables, over that of the best single L2 strength.

This library's finished runs are kept in the output folder and not repeated.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.table_data import SECOND_SET, TABLES, Split, scarce, split
from benchmarks.table_searches import BEST_SINGLE, Row, grids, optuna_search, plain
from benchmarks.table_task import Task
from benchmarks.table_tuners import meta_trainer, online

BASELINES: dict[str, Callable[[Task], dict[str, Row]]] = {
    "plain": plain,
    "grids": grids,
    "optuna": partial(optuna_search, pruning=False),
    "optuna_pruned": partial(optuna_search, pruning=True),
}
METHODS: dict[str, Callable[[Task], dict[str, Row]]] = {
    **BASELINES,
    "online": partial(online, fits=2),
    "online_low": partial(online, fits=1, init=1e-5, note=", from 1e-5"),
    "online_high": partial(online, fits=1, init=1e-1, note=", from 0.1"),
    "meta": meta_trainer,
    "meta_refit": partial(meta_trainer, resplit=True, refit=True),
}


def _rows(method: str, name: str, seed: int, deal: Callable[[str, int], Split], output: Path) -> dict[str, Row]:
    path = (FOLDER if method in BASELINES else output) / f"tables_{method}.json"
    rows = stored(path, f"{deal.__name__}, {name}, seed {seed}", lambda: METHODS[method](Task(deal(name, seed), seed)))
    return {label: Row(*row) for label, row in rows.items()}


def _line(label: str, by_table: dict[str, list[Row]]) -> list[str]:
    scores = [geometric_mean(row.test_loss for row in rows) for rows in by_table.values()]
    fits = fmean(row.fits for rows in by_table.values() for row in rows)
    seconds, score = fmean(row.seconds for rows in by_table.values() for row in rows), geometric_mean(scores)
    return [label, f"{fits:.0f}", f"{seconds:.1f}", f"{score:.3f}", f"{max(scores):.3f}", *(f"{s:.2f}" for s in scores)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--tables", nargs="+", choices=TABLES + SECOND_SET, default=TABLES)
    parser.add_argument("--second-set", action="store_const", const=SECOND_SET, dest="tables")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("outputs/tables"))
    parser.add_argument("--scarce", action="store_true", help="few rows, and columns that are mostly noise")
    options = parser.parse_args()
    prepare(threads=1)
    deal = scarce if options.scarce else split
    relative: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for name in options.tables:
        for seed in options.seeds:
            unit = _rows("grids", name, seed, deal, options.output)[BEST_SINGLE].test_loss
            for method in options.methods:
                for label, row in _rows(method, name, seed, deal, options.output).items():
                    relative[label][name].append(row._replace(test_loss=row.test_loss / unit))
    header = ["Method", "Fits", "Seconds", "Score", "Worst table", *options.tables]
    print(table(header, [_line(label, by_table) for label, by_table in relative.items()]))


if __name__ == "__main__":
    main()
