"""A self-contained HTML page about one tuning result."""

from __future__ import annotations

import base64
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.files import write_atomically
from lightning_drmad.reporting import summary
from lightning_drmad.reporting.maps import input_map
from lightning_drmad.reporting.result import Result

_RANKED = 10
_COSTS = {
    "reverse_steps": "reverse steps",
    "adjoint_growth": "adjoint growth",
    "seconds": "seconds",
    "reverse_seconds": "of which reverse",
    "peak_memory_mb": "peak memory (MB)",
}

_ON_DEVICE = {"peak_device_memory_mb": "peak on the device (MB)"}
_ONLINE_COLUMNS = {
    "training_steps": "training step",
    "val_loss": "tuning loss",
    "value_mean": "mean θ",
    "seconds": "seconds",
    "reverse_seconds": "of which tuning",
    "peak_memory_mb": "peak memory (MB)",
}


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str = "Tuning report",
    input_names: Sequence[str] | None = None,
) -> None:
    """Write curves, tuned values, warnings, time and memory to one HTML file that needs no network.

    `input_names` labels the first layer's inputs, such as a table's columns.
    """
    import jinja2

    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    columns = {name: summary.label_of(name) for name in summary.measures(result)}
    on_device = {name: label for name, label in _ON_DEVICE.items() if name in result.history[0]}
    page = environment.get_template("report.html").render(
        title=title,
        result=result,
        headline=summary.headline(result),
        measures=columns,
        compared=summary.compared(result),
        columns=(_ONLINE_COLUMNS if result.online else columns | _COSTS) | on_device,
        shown=summary.shown,
        warnings=summary.warnings_by_step(result),
        pictures=_pictures(result, with_map=input_names is None),
        rankings=_rankings(result, input_names),
        seconds=sum(entry["seconds"] for entry in result.history),
        peak_memory=max(entry["peak_memory_mb"] or 0 for entry in result.history),
    )
    write_atomically(Path(path), page)


def _pictures(result: Result, *, with_map: bool) -> dict[str, str]:
    from lightning_drmad.reporting import figures

    with figures.plain_text():
        drawn = {
            "curves": figures.course(result) if result.online else figures.curves(result),
            "spread": figures.spread(result.hyperparameters),
        }
        if with_map and (found := input_map(result.hyperparameters)) is not None:
            drawn["map"] = figures.image_of(*found)
        return {name: base64.b64encode(figures.as_png(figure)).decode() for name, figure in drawn.items()}


def _rankings(result: Result, input_names: Sequence[str] | None) -> list[dict[str, Any]]:
    rankings = []
    for name, kind in result.kinds.items():
        key, value = next((k, v) for k, v in result.hyperparameters.items() if k.partition("/")[0] == name)
        if kind == "ExampleWeights":
            rankings.append(_ranking("Most suspect examples", key, "example", "weight", value.sigmoid(), None, False))
        elif kind in ("L1", "L2") and value.ndim == 1 and len(value) > 1:
            if input_names is not None and len(input_names) != len(value):
                raise DrMADError(f"There are {len(input_names)} input_names, but {key} has {len(value)} values.")
            rankings += [
                _ranking(f"{extreme} penalised inputs", key, "input", "strength", value.exp(), input_names, descending)
                for extreme, descending in (("Most", True), ("Least", False))
            ]
    return rankings


def _ranking(
    title: str, key: str, item: str, measure: str, values: Tensor, names: Sequence[str] | None, descending: bool
) -> dict[str, Any]:
    order = values.argsort(descending=descending, stable=True)[: min(_RANKED, max(1, len(values) // 2))].tolist()
    rows = [(index if names is None else names[index], f"{float(values[index]):.3g}") for index in order]
    return {"title": title, "key": key, "item": item, "measure": measure, "rows": rows}
