"""Draws test loss against time for budgets of fits on the twelve workloads, beside Optuna's stored trials.

It reads the `--rows` files of timed runs from the customary start, and uses the seeds that every method has.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN
from lightning_drmad.report.plots import panels, save

_BUDGETS = {ONLINE: "1 fit", "fits-2": "2", "fits-5": "5", "fits-20": "20"}
_DRMAD = "drmad-20"
Point = tuple[float, float]


def points_of(runs: Sequence[Sequence[dict[str, Any]]]) -> dict[str, Point]:
    """Each method's time over the plain fit's of its own run, and its test loss over that with swept settings."""
    found: dict[str, dict[tuple[str, int], Point]] = {}
    for rows in runs:
        fits = {(row["task"], row["seed"], row["method"]): row for row in rows if row["start"] == "customary"}
        for (task, seed, method), row in fits.items():
            if row["timed"]:
                time = row["seconds"] / fits[task, seed, PLAIN]["seconds"]
                found.setdefault(method, {})[task, seed] = time, row["test"] / fits[task, seed, "sweep"]["test"]
    shared = set.intersection(*map(set, found.values()))
    return {
        method: (geometric_mean(each[key][0] for key in shared), geometric_mean(each[key][1] for key in shared))
        for method, each in found.items()
    }


def optuna_curve(searches: Sequence[Sequence[dict[str, float]]]) -> list[float]:
    """After each trial, the test loss of the best so far on validation data, over that of the best of all."""

    def best(trials: Sequence[dict[str, float]]) -> float:
        return min(trials, key=lambda trial: trial["val"])["test"]

    counts = range(1, len(searches[0]) + 1)
    return [geometric_mean(best(trials[:count]) / best(trials) for trials in searches) for count in counts]


def draw(points: dict[str, Point], optuna: Sequence[float], path: Path) -> None:
    figure, (axis,) = panels(1, width=6.5, height=3.8)
    axis.step(range(1, len(optuna) + 1), optuna, where="post", color="gray", label="Optuna, best trial so far")
    ours = {label: points[method] for method, label in _BUDGETS.items() if method in points}
    axis.plot(*zip(*ours.values()), "o-", label="Online, with a budget of fits")
    for label, point in ours.items():
        axis.annotate(label, point, xytext=(0, -14), textcoords="offset points", ha="center")
    if _DRMAD in points:
        axis.plot(*points[_DRMAD], "s", label="DrMAD, with up to 20 fits")
    ticks = [1, 2, 5, 10, 20, 40]
    axis.set(xscale="log", xlabel="Time, in plain fits", ylabel="Test loss over the sweep's")
    axis.set_xticks(ticks, list(map(str, ticks)))
    axis.margins(y=0.1)
    axis.legend()
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, default=Path("docs/images/budgets.png"))
    options = parser.parse_args()
    runs = [[json.loads(line) for line in path.read_bytes().splitlines()] for path in options.rows]
    swept, tasks = json.loads((FOLDER / "swept.json").read_bytes()), {row["task"] for row in runs[0]}
    draw(points_of(runs), optuna_curve([swept[task]["trials"] for task in tasks]), options.out)


if __name__ == "__main__":
    main()
