"""Notices a hypergradient that is right, and says nothing."""

from __future__ import annotations

from collections.abc import Callable

from lightning_drmad.training.weights import TrainedWeights


def doubts_about_zeros(weights: TrainedWeights, is_zero: Callable[[str], bool]) -> list[str]:
    keys = dict.fromkeys(site.key for site in weights.acting_penalties())
    flat = [key for key in keys if is_zero(key)]
    return [
        f"The hypergradient of {', '.join(flat[:3])}{' and others' if flat[3:] else ''} is exactly zero, so those "
        "values will not be tuned. Either validation does not use these weights, or a step function lies on the way: "
        "rounding in the model, or an optimizer that moves by signs (Lion, Rprop), for which use Shortcut or Online."
    ][: len(flat)]
