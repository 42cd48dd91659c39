"""A tuning result in a few lines."""

from __future__ import annotations

from typing import Any

from lightning_drmad.reporting.result import Result


def measures(result: Result) -> list[str]:
    """The names of the losses and test metrics in the history."""
    first = result.history[0]
    names = ["val_loss", "held_out_loss", *(name for name in first if name.startswith("test_"))]
    return [name for name in names if first.get(name) is not None]


def label_of(name: str) -> str:
    return {"val_loss": "tuning loss", "held_out_loss": "held-out loss"}.get(name, name.replace("_", " "))


def shown(name: str, value: Any) -> str:
    if value is None:
        return "–"
    return f"{value:.1%}" if name == "test_error" else f"{value:.4g}"


def headline(result: Result) -> str:
    chosen = f"step {result.best_step} is best" if result.best_step else "none beat the untuned step 0"
    return f"Tuned {result.n_hyperparameters:,} hyperparameters for {len(result.history) - 1} meta-steps; {chosen}."


def warnings_by_step(result: Result) -> dict[str, list[int]]:
    steps: dict[str, list[int]] = {}
    for entry in result.history:
        for warning in entry["warnings"]:
            steps.setdefault(warning, []).append(entry["step"])
    return steps


def summary(result: Result) -> str:
    first, best = result.history[0], result.history[result.best_step]
    lines = [headline(result), f"  {'':<16}{'untuned':>10}{'best':>10}"]
    lines += [f"  {label_of(n):<16}{shown(n, first[n]):>10}{shown(n, best.get(n)):>10}" for n in measures(result)]
    if warned := sum(bool(entry["warnings"]) for entry in result.history):
        lines.append(f"  {warned} of {len(result.history)} steps gave warnings; the report lists them.")
    return "\n".join(lines)
