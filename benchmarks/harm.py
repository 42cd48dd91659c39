"""`Online`'s test loss over the plain fit's, on sixteen tables and with the loss in three units."""

from __future__ import annotations

import argparse
from statistics import geometric_mean

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.table_data import SECOND_SET, TABLES, split
from benchmarks.table_task import Task
from lightning_drmad import L2, Online


def over_plain(name: str, seed: int, scale: float) -> float:
    task = Task(split(name, seed), seed, scale)
    plain = stored(FOLDER / "harm.json", f"{name}, seed {seed}, × {scale:g}", lambda: task.fit(task.model()).test)
    return task.fit(task.model(), Online({"l2": L2()})).test / plain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES + SECOND_SET, default=TABLES + SECOND_SET)
    parser.add_argument("--scales", type=float, nargs="+", default=[0.001, 1.0, 1000.0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    prepare(threads=1)
    rows = []
    for name in options.tables:
        ratios = [[over_plain(name, seed, scale) for seed in options.seeds] for scale in options.scales]
        rows.append([name, *(f"{geometric_mean(by_seed):.3f}" for by_seed in ratios), f"{max(map(max, ratios)):.3f}"])
    print(table(["Table", *(f"Loss × {scale:g}" for scale in options.scales), "Worst single fit"], rows))


if __name__ == "__main__":
    main()
