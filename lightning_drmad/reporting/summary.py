"""Describes a tuning result in words and numbers, for the terminal and for the report."""

from __future__ import annotations

import statistics
from typing import Any

from lightning_drmad.reporting.result import Result


def measures(result: Result) -> list[str]:
    """Return the names of the losses and test metrics that the history has."""
    first = result.history[-1 if result.online else 0]
    names = ["val_loss", "held_out_loss", *(name for name in first if name.startswith("test_"))]
    return [name for name in names if first.get(name) is not None]


def label_of(name: str) -> str:
    """Return the label that a reader sees for a key of the history."""
    return {"val_loss": "tuning loss", "held_out_loss": "held-out loss"}.get(name, name.replace("_", " "))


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
    best = result.history[result.best_step]
    if result.online:
        return {"final": best}
    return {"untuned": result.history[0], "best": best} | ({"refit": result.refit} if result.refit else {})


def headline(result: Result) -> str:
    """Return one sentence that says how much was tuned, and for how long."""
    if result.online:
        updates = sum(not entry["diverged"] for entry in result.history[1:-1])
        steps = result.history[-1]["training_steps"]
        return (
            f"Tuned {result.n_hyperparameters:,} hyperparameters in {updates} updates, within {steps:,} training steps."
        )
    chosen = f"step {result.best_step} is best" if result.best_step else "none beat the untuned step 0"
    return f"Tuned {result.n_hyperparameters:,} hyperparameters for {len(result.history) - 1} meta-steps; {chosen}."


def about_examples(result: Result, name: str) -> str:
    """Return a few sentences on what the weights of single examples under `name` have come to."""
    table = result.examples(name)
    count, scored, usual = len(table["weight"]), sum(table["scored"]), statistics.fmean(table["weight"])
    text = f"{name}: {scored:,} of {count:,} examples were scored."
    if result.history[-1].get("found_bad_data") is False:
        return f"{text} They fit no worse than the validation data does, so the lowest may be hard and not wrong."
    return f"{text} {sum(weight < usual / 2 for weight in table['weight']):,} have under half of the mean weight."


def warnings_by_step(result: Result) -> dict[str, list[int]]:
    """Return, for each distinct warning, the steps that gave it."""
    steps: dict[str, list[int]] = {}
    for entry in result.history:
        for warning in entry["warnings"]:
            steps.setdefault(warning, []).append(entry["step"])
    return steps


def summary(result: Result) -> str:
    """Return the text that the command prints: the headline, the measures, the settings and a count of warnings."""
    entries = compared(result)
    lines = [headline(result), " " * 18 + "".join(f"{title:>10}" for title in entries)]
    for name in measures(result):
        lines.append(f"  {label_of(name):<16}" + "".join(f"{shown(name, e.get(name)):>10}" for e in entries.values()))
    first = result.history[0].get("settings", {})
    lines += [f"  {key}: {first.get(key, 0):.3g} -> {number:.3g}" for key, number in result.settings.items()]
    if warned := sum(bool(entry["warnings"]) for entry in result.history):
        lines.append(f"  {warned} of {len(result.history)} steps gave warnings; the report lists them.")
    return "\n".join(lines)
