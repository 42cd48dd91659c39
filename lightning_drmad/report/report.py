"""Writes a self-contained HTML page about one tuning result, from the template `report.html`."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.files import write_atomically
from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.kinds.kind import Hyperparameter
from lightning_drmad.report import changes, summary
from lightning_drmad.report.examples import Show, suspects
from lightning_drmad.report.result import Result, input_map

_MOST_RANKED, _MOST_SUSPECTS = 10, 25
_COST_COLUMNS = {
    "reverse_steps": "reverse steps",
    "seconds": "seconds",
    "reverse_seconds": "of which reverse",
    "peak_memory_mb": "peak memory (MB)",
}
_DEVICE_COLUMNS = {"peak_device_memory_mb": "peak on the device (MB)"}
_ONLINE_COLUMNS = {
    "training_steps": "training step",
    "val_loss": "validation loss",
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
    show_example: Show | None = None,
) -> None:
    """Write a tuning result to one HTML file, with its curves, tuned values, warnings, time and memory.

    Use it to inspect or share a result: the figures are embedded, so the page opens without a network. It shows
    statistics and extremes of the values, from which they cannot be restored; `save_values` keeps them all.

    Args:
        result: What `MetaTrainer.fit` returned, or the `result` of an `Online` callback.
        path: The file to write. Missing folders are created, and an existing file is replaced.
        title: The page's heading.
        input_names: A name for each input of the first penalised layer, such as a table's columns. They label the lists
            of the most and least penalised inputs.
        show_example: A function from a training example's index to text, a picture, or a tuple of those. The list of
            the most suspect examples shows them. A picture is a Pillow image, or an array or tensor of pixels.

    Example:
        >>> import pathlib, tempfile
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, Online, write_report
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> online = Online({"l2": L2()})
        >>> trainer = Trainer(max_steps=40, callbacks=[online], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_report(online.result, pathlib.Path(folder, "report.html"), input_names=list("abcdefgh"))
    """
    import jinja2

    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    columns = {name: summary.label_of(name, result) for name in summary.measures(result)}
    on_device = {name: label for name, label in _DEVICE_COLUMNS.items() if name in result.history[0]}
    costs = {name: label for name, label in _COST_COLUMNS.items() if any(name in entry for entry in result.history)}
    page = environment.get_template("report.html").render(
        title=title,
        result=result,
        headline=summary.headline(result),
        verdict=summary.verdict(result),
        table=summary.table_of_measures(result),
        first_settings=result.history[0].get("settings", {}),
        measures=columns,
        compared=summary.compared(result),
        columns=(_ONLINE_COLUMNS if result.online else columns | costs) | on_device,
        shown=summary.shown,
        warnings=summary.warnings_by_step(result),
        pictures=_pictures(result, with_map=input_names is None),
        spreads=changes.spreads(result),
        next_steps=changes.next_steps(result),
        rankings=_rankings(result, input_names),
        why_not_to_rank=changes.why_not_to_rank(result),
        suspects=_suspects(result, show_example),
        seconds=sum(entry["seconds"] for entry in result.history),
        peak_memory=max(entry["peak_memory_mb"] or 0 for entry in result.history),
    )
    write_atomically(Path(path), page)


def _pictures(result: Result, *, with_map: bool) -> dict[str, str]:
    """Return the report's figures by name, as PNGs in base64."""
    from lightning_drmad.report import plots

    with plots.plain_text():
        drawn = {"curves": plots.online_curves(result) if result.online else plots.curves(result)}
        if result.settings:
            drawn["settings"] = plots.settings(result)
        if others := changes.spreads(result):
            drawn["spread"] = plots.spread(others)
        if with_map and (found := input_map(result.hyperparameters)) is not None:
            drawn["map"] = plots.image_of(*found, changes.kind_of(result, found[0]))
        return {name: base64.b64encode(plots.as_png(figure)).decode() for name, figure in drawn.items()}


def _suspects(result: Result, show: Show | None) -> list[dict[str, Any]]:
    """Return the list of the most suspect examples for each declaration that weighs single ones."""
    lists = []
    for name in result.names_of_example_weights():
        if "index" in (table := result.examples(name)):
            rows = suspects(table, show, _MOST_SUSPECTS)
            for row in (row for row in rows if row.get("picture")):
                row["picture"].save(png := io.BytesIO(), "PNG")
                row["picture"] = base64.b64encode(png.getvalue()).decode()
            lists.append({"name": name, "rows": rows, "verdict": changes.about_examples(result, name), "shown": show})
    return lists


def _rankings(result: Result, input_names: Sequence[str] | None) -> list[dict[str, Any]]:
    """Return the tables of highest and lowest values that each declaration's kind asks for."""
    tables = []
    for name, class_name in result.kinds.items():
        key, value = next((key, x) for key, x in result.hyperparameters.items() if owner_of(key) == name)
        for title, item, unit, scores, descending in (Hyperparameter.named(class_name) or Hyperparameter).rankings(
            value
        ):
            labels = input_names if item == "input" and input_names is not None else range(len(scores))
            if len(labels) != len(scores):
                raise DrMADError(f"There are {len(labels)} input_names, but {key} has {len(scores)} values.")
            order = changes.standing_out(scores, descending=descending)[:_MOST_RANKED]
            rows = [(labels[index], f"{float(scores[index]):.3g}") for index in order]
            tables.append({"title": title, "key": key, "item": item, "measure": unit, "rows": rows})
    return tables
