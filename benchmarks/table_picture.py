"""The README's picture: each method's score on the tables against its time."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from matplotlib.ticker import NullFormatter, ScalarFormatter

from benchmarks.table_searches import BEST_SINGLE
from lightning_drmad.reporting.plots import panels, save

#: For each line, its colour, and for each of its rows the note beside the point.
_LINES = {
    "Online": ("C0", {"`Online`, 1 fit": "1 fit", "`Online`, 2 fits": "2 fits"}),
    "MetaTrainer": ("C2", {"`MetaTrainer`": "default", "`MetaTrainer`, `resplit`, `refit`": "resplit, refit"}),
    "Optuna": ("C3", {"Optuna, 30 trials": "30 trials", "Optuna, 100 trials": "100"}),
    "Optuna, pruned": ("C1", {"Optuna, 30 trials, pruned": "30", "Optuna, 100 trials, pruned": "100"}),
    "Plain fit": ("k", {"Plain fit": ""}),
    "One strength, by grid": ("0.45", {BEST_SINGLE: "8 fits", "The same, refit with the validation rows": "refit"}),
}


def draw(points: Mapping[str, tuple[float, float]], path: Path) -> None:
    """`points` holds each row's seconds and score."""
    figure, (axes,) = panels(1, width=6.8, height=3.1)
    for name, (colour, notes) in _LINES.items():
        if shown := [label for label in notes if label in points]:
            axes.plot(*zip(*(points[label] for label in shown)), "o-", color=colour, label=name)
        for label in shown:
            offset = (-14, -13) if name == "Optuna" else (6, 2)  # its first point lies on the pruned line's last
            axes.annotate(notes[label], points[label], offset, textcoords="offset points", color=colour, fontsize=8)
    axes.set(xscale="log", xlabel="seconds for each table", ylabel="relative test loss")
    axes.set_xticks([1, 3, 10, 30, 100])
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.margins(0.08)
    figure.legend(loc="outside right upper", frameon=False)
    save(figure, path)
