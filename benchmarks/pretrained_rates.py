"""`Online()` on the fine-tunes of `benchmarks.pretrained`, from good and bad rates, beside a grid of plain fits.

This library's finished runs are kept in the output folder and not repeated.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from statistics import fmean

from benchmarks.baselines import stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.pretrained import TASKS, Outcome, fine_tuned, plain_fit
from lightning_drmad import Online

_GRID, _STEPS = (0.3, 1, 3, 10, 30), 150  # factors on the customary rate


def _plain_loss(name: str, factor: float, options: argparse.Namespace) -> float:
    return fmean(plain_fit(name, options.data, seed, _STEPS, factor).test_loss for seed in options.seeds)


def _online_loss(name: str, factor: float, options: argparse.Namespace) -> float:
    task, path = TASKS[name]._replace(rate=factor * TASKS[name].rate), options.output / "online.json"

    def outcome(seed: int) -> Outcome:
        fit = partial(fine_tuned, task, options.data, seed, _STEPS, Online())
        return Outcome(*stored(path, f"{name}, seed {seed}, {factor:g}", fit))

    return fmean(outcome(seed).test_loss for seed in options.seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--output", type=Path, default=Path("outputs/pretrained_rates"))
    options = parser.parse_args()
    prepare(threads=1)
    columns = []
    for name in options.tasks:
        grid = {factor: _plain_loss(name, factor, options) for factor in _GRID}
        best = min(grid, key=grid.__getitem__)
        losses = [grid[1], grid[best], *(_online_loss(name, factor, options) for factor in (1, 0.2, 5, 5 * best))]
        columns.append([f"{loss:.3f}" for loss in losses])
    labels = ["Plain fit at the customary rate", "Best of the grid", "`Online()` from the customary rate"]
    labels += ["From a fifth of it", "From five times it", "From five times the best"]
    print(table(["Test loss", *options.tasks], [list(row) for row in zip(labels, *columns)]))


if __name__ == "__main__":
    main()
