"""The warnings with which an online tuning may end, each with its cause and one thing to do."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

from torch.optim import Optimizer

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.fit.weights import TrainedWeights, warnings_about_zeros
from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.kinds.kind import OFF
from lightning_drmad.online.events import Event

History = list[dict[str, Any]]
INTERRUPTED = "The fit was interrupted, so the values are those that it had reached."
_FEWEST_UPDATES, _FEWEST_STEPS = 4, 16
_AFTER_A_FAILURE = {
    Event.SEARCH: "The search for a learning rate failed, so the rate was left alone.",
    Event.UPDATE: "An update was skipped, and training went on.",
    Event.LOOK: "An update was skipped, and training went on.",
    Event.AVERAGE: "The averaged weights could not be validated, so the raw ones were used.",
    Event.END: "The final validation loss is missing.",
}


def about_too_few_updates(history: History, made: int, steps: int, work: float, *, steers_rate: bool) -> list[str]:
    """A warning if a fit of so many `steps` has `made` hardly any update. `work` is that of one."""
    if made >= _FEWEST_UPDATES:
        return []
    if any(entry["diverged"] for entry in history):
        cause = "Others were skipped, as the earlier warnings say."
    elif steps >= _FEWEST_STEPS:
        cause = (
            f"Each costs as much as {work:.0f} training steps, and the fit had {steps}. Train for more steps, or raise "
            "Online's max_cost and check with a second fit that it helps."
        )
    else:
        cause = f"The fit ended after {steps} steps. Train for more steps."
    but = ", apart from the learning rate" * steers_rate
    return [f"The fit had only {made} updates, so the values are hardly tuned{but}. {cause}"]


def about_too_little_data(examples: int, fewest: int) -> str:
    return (
        f"Validation has about {examples} examples, which is too little to judge by, so Online leaves your settings "
        f"and weights alone. Give it at least {fewest}, or raise limit_val_batches."
    )


def about_a_rate_not_judged(trials: int) -> str:
    if not trials:
        return "The ceiling on cost leaves no room to try other learning rates, so yours was kept. Raise max_cost."
    return (
        "No trial of a learning rate did clearly better in validation than no training, so the rate was left alone. "
        "More validation data would make a small gain clear."
    )


def about_ruined_weights(batch: str | None, *, rate_was_raised: bool) -> str:
    cause = f"The training loss was first not finite at {batch}. " if batch else ""
    rate = (
        "declare LearningRate(bounds=(None, 1)) to keep the rate from being raised"
        if rate_was_raised
        else "lower the rate"
    )
    return (
        f"{cause}The weights that train are no longer finite, so Online has stopped tuning. Look for NaN or infinity "
        f"in the training data; if there is none, {rate}."
    )


def about_a_failure(event: Event, error: Exception) -> str:
    return f"{_AFTER_A_FAILURE[event]} {_cause(error)}"


def about_unchecked_values(keys: Collection[str], error: Exception) -> str:
    return (
        f"Online could not check that SGD stays stable after an update, so {', '.join(map(repr, keys))} went back to "
        f"the start. If the training step accepts only some numbers, declare `bounds=`. {_cause(error)}"
    )


def about_recompilation(names: Collection[str]) -> str:
    return (
        f"torch.compile compiled the step again each time that {', '.join(map(repr, names))} moved, so that tuning has "
        "stopped there. Keep the number in a buffer and use it in torch's arithmetic, or tune it in a fit that is not "
        "compiled."
    )


def about_values_without_a_gradient(names: Collection[str], *, is_a_game: bool) -> str:
    cause = (
        "The optimizers follow different losses, as in a GAN, so no hypergradient is sound."
        if is_a_game
        else "Neither the monitor nor any loss has a gradient on the validation batches."
    )
    return (
        f"Online left {', '.join(map(repr, names))} alone. {cause} Declare only a LearningRate to hide this, or try "
        "other numbers in whole fits, with MetaTrainer(new_trainer, Online(), fits=5)."
    )


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, DrMADError) else repr(error)


def about_a_rate_left_alone(optimizer: Optimizer) -> str:
    return f"Online leaves the learning rate of this {type(optimizer).__name__} alone, because it sets its own."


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
    return [f"{trends}{more} A few more fits may find better: MetaTrainer(new_trainer, Online(), fits=5)."]


def _trend(history: History, key: str, drift: float) -> str:
    name, _, parameter = key.partition("/")  # a global penalty's key has no parameter
    # A parameter that thawed during the fit is missing from the first entries.
    levels = [entry["levels"][key] for entry in history if entry["levels"].get(key, OFF) > OFF]
    return (
        f"The penalty {name!r} on {parameter or 'the model'} was still {'rising' if drift > 0 else 'falling'} when the "
        f"fit ended (mean strength {math.exp(levels[0]):.2g} at the start, {math.exp(levels[-1]):.2g} at the end)."
    )
