"""Draws the report's figures. Nothing here uses pyplot's global state, so no display is needed."""

from __future__ import annotations

import io
import os
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from lightning_drmad.base.files import write_atomically
from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.kinds.kind import OFF, Hyperparameter
from lightning_drmad.report.changes import Spread, kind_of, spreads
from lightning_drmad.report.result import Result
from lightning_drmad.report.summary import is_budget, label_of, measures

_MOST_LAYERS, _MOST_LEVELS, _PANELS_IN_A_ROW = 40, 10, 3


def plain_text() -> Any:
    """Return the context to draw in, in which a dollar sign in a user's label does not start a formula."""
    return matplotlib.rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False})


def panels(count: int, width: float = 4.2, height: float = 3.3) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its `count` axes, side by side. `width` and `height` are each panel's, in inches."""
    figure = Figure(figsize=(width * count, height), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure to `path` as a PNG."""
    write_atomically(path, as_png(figure))


def series(result: Result, name: str) -> np.ndarray:
    """Return one measure for each history entry, with NaN where it is missing or the step diverged."""
    return np.array([None if entry["diverged"] else entry.get(name) for entry in result.history], dtype=float)


def x_positions(result: Result) -> list[int]:
    """Return each history entry's position on the x axis: its training step under `Online`, else its meta-step."""
    return [entry["training_steps" if result.online else "step"] for entry in result.history]


def draw_series(axes: Axes, result: Result, name: str, label: str | None = None, **style: Any) -> Any:
    """Plot one measure of the history, and return the line."""
    (line,) = axes.plot(
        x_positions(result), series(result, name), marker=".", label=label or label_of(name, result), **style
    )
    axes.set_xlabel("training step" if result.online else "tuning step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if name == "test_error":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return line


def draw_image(axes: Axes, image: Tensor, title: str, scale: str | None = None, **style: Any) -> None:
    """Show a matrix as an image. If `scale` is given, add a colour bar with that label."""
    shown = axes.imshow(image.numpy(), **style)
    axes.set_title(title, fontsize="medium")
    axes.set_axis_off()
    if scale is not None:
        axes.figure.colorbar(shown, ax=axes, label=scale, shrink=0.85)


def curves(result: Result) -> Figure:
    """Plot the losses and up to two test metrics over the meta-steps, and mark the chosen step."""
    names = measures(result)
    on_another_scale = ("test_loss",) if is_budget(result) and "loss" not in result.monitor else ()
    losses = [name for name in names if name.endswith("loss") and name not in on_another_scale]
    groups = [losses, *([name] for name in names if name not in losses)][:3]
    figure, axes = panels(len(groups), width=5)
    for panel, group in zip(axes, groups):
        for name in group:
            draw_series(panel, result, name)
        panel.axvline(result.best_step, color="grey", linestyle="--", label=f"chosen step ({result.best_step})")
        panel.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure


def online_curves(result: Result) -> Figure:
    """Plot the validation loss and each penalty's typical strength over the steps of one fit."""
    keys = [each.key for each in spreads(result) if kind_of(result, each.key).two_level][:_MOST_LEVELS]
    figure, (left, *rest) = panels(1 + bool(keys), width=5)
    draw_series(left, result, "val_loss")
    left.set_ylabel(label_of("val_loss"))
    if not keys:
        return figure
    (right,) = rest
    for key in keys:
        levels = np.array([entry["levels"].get(key, OFF) for entry in result.history])
        strengths = np.where(levels == OFF, np.nan, np.exp(levels))
        right.plot(x_positions(result), strengths, drawstyle="steps-post", label=_shortened(key))
    right.set(xlabel="training step", ylabel="typical strength", yscale="log")
    _in_plain_numbers(right.yaxis)
    right.legend(frameon=False, fontsize="small")
    return figure


def _in_plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis without formulas, which are switched off."""
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("" if high > 10 * low else "{x:.2g}")


def settings(result: Result) -> Figure:
    """Plot the course of each setting in the user's units, with a panel for each declaration."""
    names = list(dict.fromkeys(map(owner_of, result.settings)))
    columns = min(len(names), _PANELS_IN_A_ROW)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(3.4 * columns, 2.6 * rows), layout="constrained")
    for number, name in enumerate(names, 1):
        axes, keys = figure.add_subplot(rows, columns, number), [k for k in result.settings if owner_of(k) == name]
        courses = np.array([[entry.get("settings", {}).get(key, np.nan) for key in keys] for entry in result.history])
        lines = axes.plot(x_positions(result), courses, drawstyle="steps-post" if result.online else "default")
        axes.set(title=name, xlabel="training step" if result.online else "tuning step")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if np.nanmax(courses) > 20 * np.nanmin(courses) > 0:
            axes.set_yscale("log")
            _in_plain_numbers(axes.yaxis)
        if 1 < len(keys) <= _MOST_LEVELS // 2:
            axes.legend(lines, [_shortened(key.partition("/")[2]) for key in keys], frameon=False, fontsize="small")
    return figure


def _shortened(key: str) -> str:
    return key if len(key) <= 48 else f"…{key[-47:]}"


def spread(all_spreads: list[Spread]) -> Figure:
    """Plot the range, quartiles and median of each tensor of values, with a panel for each unit."""
    shown = all_spreads[:_MOST_LAYERS]
    by_unit = {unit: [each for each in shown if each.unit == unit] for unit in dict.fromkeys(x.unit for x in shown)}
    figure = Figure(figsize=(8, 0.9 * len(by_unit) + 0.35 * len(shown)), layout="constrained")
    heights = [len(group) for group in by_unit.values()]
    all_axes = figure.subplots(len(by_unit), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (unit, group) in zip(all_axes, by_unit.items()):
        for row, each in enumerate(group):
            low, first, median, third, high = each.quantiles(0, 0.25, 0.5, 0.75, 1)
            axes.plot([low, high], [row, row], color="C0", linewidth=1)
            axes.plot([first, third], [row, row], color="C0", linewidth=8, solid_capstyle="butt")
            axes.plot(median, row, "o", color="C1")
        axes.set_yticks(range(len(group)), [_shortened(each.key) for each in group])
        axes.set(ylim=(len(group) - 0.5, -0.5), xlabel=f"{unit}: range, middle half and median")
        if unit == "strength" and all(each.numbers.min() > 0 for each in group):
            axes.set_xscale("log")
            _in_plain_numbers(axes.xaxis)
    return figure


def image_of(key: str, image: Tensor, kind: type[Hyperparameter]) -> Figure:
    """Plot a square of values, such as `input_map` returns, with a colour bar in their unit."""
    figure, (axes,) = panels(1)
    draw_image(axes, image, key, kind.unit)
    figure.axes[-1].yaxis.set_major_formatter(lambda x, _: f"{float(kind.in_unit(image.new_tensor(x))):.2g}")
    return figure
