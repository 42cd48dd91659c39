"""The README's picture: test loss against the number of fits, for each set of tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from lightning_drmad.reporting.plots import panels, save

#: For each method, its name in the legend, its number of fits, its colour and its marker.
_POINTS = {
    "online": ("Online()", 1, "C0", "o"),
    "meta": ("MetaTrainer", 20, "C2", "o"),
    "prodigy": ("Prodigy", 1, "C1", "s"),
    "lightgbm": ("LightGBM", 3, "0.4", "^"),
}


def draw(sets: Mapping[str, tuple[Sequence[float], Mapping[str, float]]], path: Path) -> None:
    """`sets` holds, by title, Optuna's score after each trial and the other methods' scores."""
    figure, all_axes = panels(len(sets), width=4.2, height=3.1)
    for axes, (title, (optuna, scores)) in zip(all_axes, sets.items()):
        axes.plot(range(1, len(optuna) + 1), optuna, color="C3", label="Optuna")
        axes.axhline(1, color="0.85", zorder=0)
        for method, (name, fits, colour, marker) in _POINTS.items():
            if method in scores:
                axes.plot(fits, scores[method], marker, color=colour, label=name, markersize=7)
        axes.set(xscale="log", xlabel="fits", title=title)
        axes.set_xticks(ticks := [n for n in (1, 3, 10, 20, 100) if n <= len(optuna)], map(str, ticks))
    all_axes[0].set_ylabel("test loss over Optuna's at 20 fits")
    all_axes[0].legend(frameon=False, fontsize="small")
    save(figure, path)
