"""Describes a tuning result in words and numbers, for the terminal and for the report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lightning_drmad.report.changes import about_examples, about_the_weights, spreads
from lightning_drmad.report.verdict import in_words

if TYPE_CHECKING:
    from lightning_drmad.report.result import Result

_MOST_LINES = 8  # of settings, and of tensors of values


def measures(result: Result) -> list[str]:
    """Return the names of the losses and test metrics that the history has."""
    first = result.history[-1 if result.online else 0]
    names = ["val_loss", "held_out_loss", *(name for name in first if name.startswith("test_"))]
    return [name for name in names if first.get(name) is not None]


def is_budget(result: Result) -> bool:
    """Return whether the history is that of a budget of `Online` fits, whose losses are the monitor's own numbers."""
    return "leads" in result.history[0]


def label_of(name: str, result: Result | None = None) -> str:
    """Return the label that a reader sees for a key of the history."""
    if result is not None and is_budget(result) and name in ("val_loss", "held_out_loss"):
        return f"{result.monitor}, {'tuning part' if name == 'val_loss' else 'held out'}"
    return {"val_loss": "validation loss", "held_out_loss": "held-out loss"}.get(name, name.replace("_", " "))


def shown(name: str, value: Any) -> str:
    """Format a value of the measure `name` for display."""
    if value is None:
        return "–"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.1%}" if name == "test_error" else f"{value:.4g}"


def compared(result: Result) -> dict[str, dict[str, Any]]:
    """Return the sets of measures to show side by side, by column title.

    A result of `Online` has only the final one, since its first entry is an untrained model, not an untuned one.
    """
    if result.online:
        return {"final": result.chosen}
    more = {"checkpoint": result.chosen.get("at_checkpoint"), "refit": result.refit}
    return {"untuned": result.history[0], "best": result.chosen} | {title: x for title, x in more.items() if x}


def table_of_measures(result: Result) -> dict[str, list[str]]:
    """Return the text of each row, by label, with a cell for each of the `compared`.

    What validation logs comes first. If there is any, it stands in for the losses on parts of the validation data.
    """
    entries = compared(result).values()
    metrics = [entry.get("scores", entry).get("metrics", {}) for entry in entries]
    rows = {name: [shown(name, each.get(name)) for each in metrics] for name in result.metrics}
    for name in measures(result):
        if not (result.metrics and (name == "val_loss" or (name == "held_out_loss" and is_budget(result)))):
            rows[label_of(name)] = [shown(name, entry.get(name)) for entry in entries]
    return rows


def verdict(result: Result) -> str | None:
    """Return one sentence on whether tuning helped, or on how to find out."""
    if result.online:
        return (
            "This fit had no control, so it cannot say whether tuning helped. To find out, run "
            "MetaTrainer(new_trainer, Online(), fits=2)."
        )
    return in_words(result.comparison) if result.comparison else None


def headline(result: Result) -> str:
    """Return one sentence that says how much was tuned, and for how long."""
    if result.online:
        updates = sum(not entry["diverged"] and entry.get("event") != "search" for entry in result.history[1:-1])
        steps = result.history[-1]["training_steps"]
        moved = result.history[-1].get("moved", result.n_hyperparameters)
        count = f"{moved:,} of " * (moved < result.n_hyperparameters) + f"{result.n_hyperparameters:,}"
        return f"Tuned {count} hyperparameters in {updates} updates, within {steps:,} training steps."
    if is_budget(result):
        winner = "an average of the untuned fit's weights" if result.averaged_untuned else "the untuned fit"
        return f"Ran {len(result.history)} fits, and kept {f'fit {result.best_step}' if result.best_step else winner}."
    if len(result.history) == 1:
        return f"Tuned {result.n_hyperparameters:,} hyperparameters for no steps, so they have their starting values."
    chosen = f"kept those of step {result.best_step}" if result.best_step else "none beat the untuned step 0"
    steps = f"{len(result.history) - 1} steps of one fit each"
    return f"Tuned {result.n_hyperparameters:,} hyperparameters for {steps}, and {chosen}."


def warnings_by_step(result: Result) -> dict[str, list[int]]:
    """Return, for each distinct warning, the steps that gave it."""
    steps: dict[str, list[int]] = {}
    for entry in result.history:
        for warning in entry["warnings"]:
            steps.setdefault(warning, []).append(entry["step"])
    return steps


def summary(result: Result) -> str:
    """Return what printing a result shows: the headline, the measures, what changed and a count of warnings."""
    rows = table_of_measures(result)
    width = max([16, *map(len, rows)])
    lines = [*filter(None, [headline(result), verdict(result)])]
    lines.append(" " * (width + 2) + "".join(f"{title:>11}" for title in compared(result)))
    lines += [f"  {label:<{width}}" + "".join(f"{cell:>11}" for cell in cells) for label, cells in rows.items()]
    first = result.history[0].get("settings", {})
    lines += _at_most(
        [f"  {key}: {first.get(key, 0):.3g} -> {number:.3g}" for key, number in changed_settings(result).items()]
    )
    described = "  {0.key}: a typical {0.unit} of {1:.2g}, from {2:.2g} to {3:.2g}"
    lines += _at_most([described.format(each, *each.quantiles(0.5, 0, 1)) for each in spreads(result)])
    singles = (name for name in result.names_of_example_weights() if "index" in result.examples(name))
    lines += [f"  {about_examples(result, name)}" for name in singles]
    lines += [f"  {sentence}" for sentence in [about_the_weights(result)] if sentence]
    if warned := warnings_by_step(result):
        lines.append(f"  The report lists {len(warned)} warning{'s' * (len(warned) > 1)}.")
    return "\n".join(lines)


def changed_settings(result: Result) -> dict[str, float]:
    first = result.history[0].get("settings", {})
    return {key: number for key, number in result.settings.items() if number != first.get(key)}


def _at_most(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"  and {more} more, which the report shows"] if more > 1 else lines
