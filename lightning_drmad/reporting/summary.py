"""Describes a tuning result in words and numbers, for the terminal and for the report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lightning_drmad.reporting.changes import about_examples, about_the_weights, spreads

if TYPE_CHECKING:
    from lightning_drmad.reporting.result import Result

_MOST_LINES = 8  # of settings, and of tensors of values


def measures(result: Result) -> list[str]:
    """Return the names of the losses and test metrics that the history has."""
    first = result.history[-1 if result.online else 0]
    names = ["val_loss", "held_out_loss", *(name for name in first if name.startswith("test_"))]
    return [name for name in names if first.get(name) is not None]


def label_of(name: str) -> str:
    """Return the label that a reader sees for a key of the history."""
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
    best = result.history[result.best_step]
    if result.online:
        return {"final": best}
    return {"untuned": result.history[0], "best": best} | ({"refit": result.refit} if result.refit else {})


def headline(result: Result) -> str:
    """Return one sentence that says how much was tuned, and for how long."""
    if result.online:
        updates = sum(not entry["diverged"] and entry.get("event") != "search" for entry in result.history[1:-1])
        steps = result.history[-1]["training_steps"]
        return (
            f"Tuned {result.n_hyperparameters:,} hyperparameters in {updates} updates, within {steps:,} training steps."
        )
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
    entries = compared(result)
    lines = [headline(result), " " * 18 + "".join(f"{title:>10}" for title in entries)]
    for name in measures(result):
        lines.append(f"  {label_of(name):<16}" + "".join(f"{shown(name, e.get(name)):>10}" for e in entries.values()))
    first = result.history[0].get("settings", {})
    lines += _at_most([f"  {key}: {first.get(key, 0):.3g} -> {number:.3g}" for key, number in result.settings.items()])
    described = "  {0.key}: a typical {0.unit} of {1:.2g}, from {2:.2g} to {3:.2g}"
    lines += _at_most([described.format(each, *each.quantiles(0.5, 0, 1)) for each in spreads(result)])
    singles = (name for name in result.names_of_example_weights() if "index" in result.examples(name))
    lines += [f"  {about_examples(result, name)}" for name in singles]
    lines += [f"  {sentence}" for sentence in [about_the_weights(result)] if sentence]
    if warned := warnings_by_step(result):
        lines.append(f"  The report lists {len(warned)} warning{'s' * (len(warned) > 1)}.")
    return "\n".join(lines)


def _at_most(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"  and {more} more, which the report shows"] if more > 1 else lines
