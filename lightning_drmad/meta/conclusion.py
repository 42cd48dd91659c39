"""Reads off a tuning's state what the user asks first: how good the model is, and whether tuning helped."""

from __future__ import annotations

from typing import Any

from lightning_drmad.meta.assessment import loss_of
from lightning_drmad.meta.state import TuningState
from lightning_drmad.report.verdict import compared_in_pairs


def conclusion_of(state: TuningState) -> dict[str, Any]:
    """The fields of a `Result` that come from the fits' scores, which the server's steps and older ones lack."""
    untuned, best = (state.history[step].get("scores") for step in (0, state.best_step))
    if state.challenger:
        best = state.challenger["scores"] if state.challenger_wins else best
        tuned, choices = state.challenger["scores"], 1
    else:  # under DrMAD, the held-out data has had a part in the choice
        later = [entry["scores"] for entry in state.history[1:] if entry.get("scores")]
        tuned, choices = best if state.best_step else min(later, key=loss_of, default=None), len(later)
    best = state.history[state.best_step].get("at_checkpoint", {}).get("scores", best)
    if best is None:
        return {"mode": state.mode}
    return {
        "mode": best["mode"],
        "monitor": best["monitor"],
        "metrics": best["metrics"],
        "checkpoint": best.get("checkpoint"),
        "averaged_untuned": state.challenger_wins and not state.best_step,
        "comparison": compared_in_pairs(tuned, untuned, choices) if tuned and untuned else None,
    }
