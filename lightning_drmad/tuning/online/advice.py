"""The warnings with which an online tuning may end, each with its cause and one thing to do."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

from torch.optim import Optimizer

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.declarations import owner_of
from lightning_drmad.hyperparameters.kind import OFF
from lightning_drmad.training.weights import TrainedWeights, warnings_about_zeros
from lightning_drmad.tuning.online.blow_up import Trouble
from lightning_drmad.tuning.online.planner import Planner

History = list[dict[str, Any]]
_FEWEST_UPDATES = 4


def about_too_few_updates(history: History, planner: Planner, steps: int, *, steers_rate: bool) -> list[str]:
    """A warning if a fit of so many `steps` made hardly any update."""
    made = sum(not entry["diverged"] for entry in history[1:])
    if made >= _FEWEST_UPDATES:
        return []
    possible, work = min(steps, planner.schedule.planned) / planner.schedule.usual_gap(0), planner.work_of_an_update()
    if any(entry["diverged"] for entry in history):
        cause = "Others were skipped, as the earlier warnings say."
    elif possible > _FEWEST_UPDATES + 1 and work is not None:
        cause = (
            f"Each costs as much as {work:.0f} training steps, and the fit had {steps}. To allow more, pass a higher "
            "ceiling on their cost, such as Online(max_cost=2)."
        )
    else:
        cause = f"The fit ended after {steps} steps. Train for more steps."
    but = ", apart from the learning rate" * steers_rate
    return [f"The fit had only {made} updates, so the values are hardly tuned{but}. {cause}"]


def about_a_skipped_update(error: Exception) -> str:
    return f"An update was skipped, and training went on. {_cause(error)}"


def about_unchecked_values(keys: Collection[str], error: Exception) -> str:
    return (
        f"Online could not check that SGD stays stable after an update, so {', '.join(map(repr, keys))} went back to "
        f"the start. If the training step accepts only some numbers, declare `bounds=`. {_cause(error)}"
    )


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, DrMADError) else repr(error)


def about_a_rate_left_alone(optimizer: Optimizer) -> str:
    return (
        f"Online leaves the learning rate of this {type(optimizer).__name__} alone. It can tune that of Adam, AdamW, "
        "NAdam, RAdam and SGD, when they minimise."
    )


def about_going_back(trouble: Trouble, step: int, before: float, after: float) -> str:
    return (
        f"The training loss {trouble.value} at step {step}, with a learning rate of {before:.3g}. The fit went back to "
        f"its last good weights, and carried on at {after:.3g}."
    )


def about_starting_again(step: int, before: float, *, has_penalty: bool) -> str:
    remedy = "raise max_cost, so that the penalties are tuned sooner" if has_penalty else "declare an L2() too"
    return (
        f"The model had overfitted by step {step}, at a raised learning rate of {before:.3g}. The fit started again "
        f"from its first weights, to catch up with your own rate. To gain from a higher rate, {remedy}."
    )


def about_overfitting(step: int, before: float, after: float) -> str:
    return (
        f"The model had overfitted by step {step}, or its learning rate of {before:.3g} made it noisy. The fit went "
        f"back to the weights that did best in validation, and finished at {after:.3g}."
    )


def about_untuned_values(weights: TrainedWeights, used: Collection[str]) -> list[str]:
    """Warnings that name the keys that are not `used`, which means that they never had a hypergradient."""
    unread = [
        f"No batch that was differentiated used {name!r}, so it was not tuned. {weights.effects.advice_if_unused(name)}"
        for name in weights.effects.declared.in_loss
        if name not in map(owner_of, used)
    ]
    return unread + warnings_about_zeros(weights, lambda key: key not in used)


def about_unsettled_penalties(history: History, drifts: Mapping[str, float]) -> list[str]:
    """A warning if there are `drifts`, the recent movements of the penalties that had not settled, by key."""
    if not drifts:
        return []
    trends = " ".join(_trend(history, key, drift) for key, drift in list(drifts.items())[:3])
    more = f" {len(drifts) - 3} more had not settled either." if len(drifts) > 3 else ""
    return [f"{trends}{more} Run again with `values=online.values`, from the same first weights."]


def _trend(history: History, key: str, drift: float) -> str:
    name, _, parameter = key.partition("/")  # a global penalty's key has no parameter
    # A parameter that thawed during the fit is missing from the first entries.
    levels = [entry["levels"][key] for entry in history if entry["levels"].get(key, OFF) > OFF]
    return (
        f"The penalty {name!r} on {parameter or 'the model'} was still {'rising' if drift > 0 else 'falling'} when the "
        f"fit ended (mean strength {math.exp(levels[0]):.2g} at the start, {math.exp(levels[-1]):.2g} at the end)."
    )
