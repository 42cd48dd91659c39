"""The decisions between two fits: which update and reverse method to use, the next values, and which step is best.

The tuning loss is the objective on the validation examples that hypergradients see, and the held-out loss is that on
the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.drmad.reverse.method import Reverse
from lightning_drmad.drmad.reverse.shortcut import DampedShortcut, Shortcut
from lightning_drmad.hypergrad.norm_scaling import NormScaling
from lightning_drmad.hypergrad.optimizers import MetaAdam
from lightning_drmad.hypergrad.two_level import DefaultUpdate
from lightning_drmad.kinds.declarations import Declarations, owner_of, within_bounds
from lightning_drmad.kinds.kind import Hyperparameter, switched_on
from lightning_drmad.meta.assessment import loss_of
from lightning_drmad.meta.state import TuningState
from lightning_drmad.objective.monitor import sign_of
from lightning_drmad.report.result import score

OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]

STEPS, STEPS_OF_OTHER_UPDATES = 18, 30  # the default lengths of a tuning: with the two-level update, and without
_DEFAULT_UPDATE = "the default update"  # stored in the state file in place of an optimizer's class name
_SLOWEST_PACE = 0.1
_EQUAL_WEIGHT_AT = 150  # with this many held-out examples, both losses count equally in choosing the best step
_WIDEST_GAP = 0.6  # of log(held-out loss / tuning loss), at which deviations stop growing


def takes_two_levels(declared: Mapping[str, Hyperparameter], optimizer: OptimizerFactory | None) -> bool:
    """Whether a new tuning takes the default two-level update."""
    return optimizer is None and any(kind.two_level for kind in declared.values())


def reverse_to_tune_with(declared: Reverse, *, two_level: bool) -> Reverse:
    """The reverse method that the outer loop runs, for a callback that was given `declared`.

    The two-level update replaces a `Shortcut` that sets no `reverse_steps` by its damped form.
    """
    if not (two_level and type(declared) is Shortcut and declared.reverse_steps is None):
        return declared
    return DampedShortcut(
        waypoints=declared.waypoints, memory_budget=declared.memory_budget, spill_dir=declared.spill_dir
    )


def rank_of(entry: dict[str, Any], state: TuningState, held_out: float) -> float:
    """The number by which the steps are compared, for one entry of the history. The lowest is best.

    The two-level update mixes both losses, because the tuning loss flatters later steps, and the held-out loss is
    noisy if it has few examples. Other updates go by the held-out loss, if there is one.
    """
    if entry["diverged"]:
        return math.inf
    count = held_out * (state.fingerprints[0].get("examples") or 0) if state.two_level else 0
    share = max(held_out, count / (count + _EQUAL_WEIGHT_AT)) if state.two_level else 1.0
    scores = entry.get("scores")
    if scores and (scores["checkpoint"] or not scores["is_objective"]):  # the user's own measure is then another
        return loss_of(scores, share)
    return sign_of(state.mode) * (share * score(entry) + (1 - share) * entry["val_loss"])


def update_values(
    state: TuningState,
    hypergradients: Mapping[str, Tensor],
    norms: Mapping[str, Tensor],
    declared: Mapping[str, Hyperparameter],
    factory: OptimizerFactory | None,
) -> None:
    """Replace `state.values` by one step of the meta-optimizer, shortened after divergences and kept within bounds.

    `norms` is what `group_norms_of` returns, and `factory` is the user's `optimizer`, if any.
    """
    descent = {key: sign_of(state.mode) * gradient for key, gradient in hypergradients.items()}
    moved = (
        _by_two_levels(state, descent, norms, declared)
        if state.two_level
        else _by_optimizer(state, descent, declared, factory)
    )
    state.last_good_values = state.values
    state.values = {
        key: within_bounds(torch.lerp(start, moved[key], state.step_scale), declared[owner_of(key)].bounds)
        for key, start in state.values.items()
    }


def after_warm_start(kind: Hyperparameter, start: Tensor, found: Tensor, *, scarce: bool) -> Tensor:
    """The values for step 1, from those that the warm start `found`.

    Penalties go half of the way, because the whole would silence weak inputs before training has found their use. If
    validation examples are `scarce`, their level goes all the way, or later steps would overfit before making it up.
    """
    if not kind.two_level:
        return found
    change, acts = found - start, switched_on(start)
    return within_bounds(torch.where(acts, start + (change + scarce * change[acts].mean()) / 2, start), kind.bounds)


def roll_back(state: TuningState, declared: Declarations) -> None:
    """Undo half of the update that led to a diverged step, and halve all later updates."""
    state.step_scale /= 2
    waiting = declared.awaiting_start(state.last_good_values)
    good = state.last_good_values | {key: start for key, start in state.starts.items() if key in waiting}
    state.values = {key: (good[key] + value) / 2 for key, value in state.values.items()}


def _by_two_levels(
    state: TuningState,
    gradients: Mapping[str, Tensor],
    norms: Mapping[str, Tensor],
    declared: Mapping[str, Hyperparameter],
) -> dict[str, Tensor]:
    """The values after the default update, with norm scaling for the keys in `norms`. It renews `state.optimizer`."""
    # The schedule does not depend on `steps`, so that a finished run can be extended.
    pace = max(_SLOWEST_PACE, min(1.0, 2 * (1 - (len(state.history) - 1) / STEPS)))
    # From 1 down to 0 as the values overfit, which stops the deviations and shrinks them faster.
    freedom = 1 - min(1.0, max(0.0, (_gap(state.history[-1], state) - _gap(state.history[0], state)) / _WIDEST_GAP))
    settings = {
        "lr": pace * (0.5 if state.warm_started else 1.0),
        "deviation_lr": 0.2 * pace * freedom,
        "shrinkage": 0.2 * (pace + 1 - freedom),
        "vote": 1.0,
        "longest": 2.0,
        "weak_agreement": 0.0,
    }
    saved, moved = state.optimizer or {}, {}
    states, scalings = dict(saved.get("state", {})), dict(saved.get("tilts", {}))
    for key, value in state.values.items():
        scaling = NormScaling(**scalings[key]) if key in scalings else NormScaling(torch.zeros_like(value))
        kind, start = declared[owner_of(key)], state.starts.get(key, state.first_values[key])
        unscaled = value - scaling.offsets
        update = DefaultUpdate(kind, unscaled, settings, states.get(key), start)
        moved[key] = update.step(unscaled, gradients[key], settings, _pace_of(kind, pace))
        states[key] = update.saved()
        if key in norms:
            scaling = scaling.moved(norms[key], gradients[key], pace, acts=switched_on(value))
            scalings[key] = vars(scaling)
        moved[key] += scaling.offsets
    state.optimizer = {"class": _DEFAULT_UPDATE, "state": states, "tilts": scalings}
    return moved


def _pace_of(kind: Hyperparameter, pace: float) -> float:
    return pace / 2 if kind.warm_starts else 1.0  # the warm start has brought such a value close


def group_norms_of(
    state: TuningState, declared: Declarations, module: nn.Module, weights: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """By key, the norm of the final `weights` under each value, for the kinds that scale their values by it."""
    norms: dict[str, Tensor] = {}
    for name, kind in declared.penalties.items() if state.two_level else ():
        norms |= kind.group_norms(name, state.values, module, state.first_weights, weights)
    return norms


def _gap(entry: dict[str, Any], state: TuningState) -> float:
    """How much worse the held-out loss is than the tuning loss, in relative terms. It widens as the values overfit."""
    held, tuned = entry["held_out_loss"], entry["val_loss"]
    if held is None:
        return 0.0
    if state.mode == "min" and min(held, tuned) > 0:
        return math.log(held / tuned)
    return sign_of(state.mode) * (held - tuned) / (max(abs(held), abs(tuned)) or 1.0)


def _by_optimizer(
    state: TuningState,
    gradients: Mapping[str, Tensor],
    declared: Mapping[str, Hyperparameter],
    factory: OptimizerFactory | None,
) -> dict[str, Tensor]:
    """The values after one step of the user's meta-optimizer, or of `MetaAdam`. It renews `state.optimizer`."""
    moving = {key: value.clone() for key, value in state.values.items()}
    groups = [{"params": [value], **declared[owner_of(key)].pace._asdict()} for key, value in moving.items()]
    optimizer = factory(list(moving.values())) if factory else MetaAdam(groups)
    if not isinstance(optimizer, torch.optim.Optimizer) or isinstance(optimizer, torch.optim.LBFGS):
        raise DrMADError("optimizer= takes a function from tensors to a torch optimizer that needs no closure.")
    if state.optimizer is not None:
        if state.optimizer["class"] != type(optimizer).__name__:
            raise DrMADError(f"The saved state was tuned with {state.optimizer['class']}. Use that optimizer.")
        optimizer.load_state_dict(state.optimizer["state"])
    for key, value in moving.items():
        value.grad = gradients[key].to(value, copy=True)
    optimizer.step()
    state.optimizer = {"class": type(optimizer).__name__, "state": optimizer.state_dict()}
    return {key: value.detach() for key, value in moving.items()}
