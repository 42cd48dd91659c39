"""Moves the values between fits, and chooses among the steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.checks.direction import sign_of
from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.hyperparameters.values import owner_of, within_bounds
from lightning_drmad.meta.state import TuningState
from lightning_drmad.reporting.result import score
from lightning_drmad.update.by_kind import step_by_kind
from lightning_drmad.update.optimizers import MetaAdam

OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]

STEPS, STEPS_OF_OTHER_UPDATES = 18, 30
TWO_LEVEL = "the default update"
_SLOWEST = 0.1
_WIDEST_GAP = 0.6  # of log(held-out loss / tuning loss), at which deviations stop growing


def rank_of(entry: dict[str, Any], state: TuningState, held_out: float) -> float:
    """Lowest is best. A held-out fifth is too noisy to choose alone, once the update itself limits overfitting."""
    if entry["diverged"]:
        return math.inf
    whole = state.two_level and entry["held_out_loss"] is not None
    return sign_of(state.mode) * (
        held_out * score(entry) + (1 - held_out) * entry["val_loss"] if whole else score(entry)
    )


def advance(
    state: TuningState,
    hypergradients: Mapping[str, Tensor],
    declared: Mapping[str, Hyperparameter],
    factory: OptimizerFactory | None,
) -> None:
    """One step of the meta-optimizer from `state.values`, shortened by past divergences and kept within bounds."""
    descent = {key: sign_of(state.mode) * gradient for key, gradient in hypergradients.items()}
    moved = (
        _two_level(state, descent, declared) if state.two_level else _by_optimizer(state, descent, declared, factory)
    )
    state.last_good_values = state.values
    state.values = {
        key: within_bounds(torch.lerp(start, moved[key], state.step_scale), declared[owner_of(key)].bounds)
        for key, start in state.values.items()
    }


def retreat(state: TuningState) -> None:
    """After a divergence: half the last step instead, and half as far from now on."""
    state.step_scale /= 2
    state.values = {key: (good + state.values[key]) / 2 for key, good in state.last_good_values.items()}


def _two_level(
    state: TuningState, gradients: Mapping[str, Tensor], declared: Mapping[str, Hyperparameter]
) -> dict[str, Tensor]:
    # The schedule does not depend on `steps`, so that a finished run can be extended.
    pace = max(_SLOWEST, min(1.0, 2 * (1 - (len(state.history) - 1) / STEPS)))
    freedom = 1 - min(1.0, max(0.0, (_gap(state.history[-1], state) - _gap(state.history[0], state)) / _WIDEST_GAP))
    settings = {
        "lr": pace * (0.5 if state.scouted else 1.0),
        "deviation_lr": 0.4 * pace * freedom,
        "shrinkage": 0.1 * (pace + 1 - freedom),
        "vote": 1.0,
        "longest": 2.0,
        "weak_agreement": 0.0,
    }
    states, moved = dict(state.optimizer["state"]) if state.optimizer else {}, {}
    for key, value in state.values.items():
        moved[key], states[key] = step_by_kind(
            declared[owner_of(key)], value, gradients[key], states.get(key), settings
        )
    state.optimizer = {"class": TWO_LEVEL, "state": states}
    return moved


def _gap(entry: dict[str, Any], state: TuningState) -> float:
    """How much worse the held-out examples are than those tuned on. It widens as the values overfit."""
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
    moving = {key: value.clone() for key, value in state.values.items()}
    groups = [{"params": [value], **declared[owner_of(key)].pace._asdict()} for key, value in moving.items()]
    optimizer = factory(list(moving.values())) if factory else MetaAdam(groups)
    if not isinstance(optimizer, torch.optim.Optimizer) or isinstance(optimizer, torch.optim.LBFGS):
        raise DrMADError("optimizer= takes a function from tensors to a torch optimizer that needs no closure.")
    if state.optimizer is not None:
        if state.optimizer["class"] != type(optimizer).__name__:
            raise DrMADError(f"The saved state is that of {state.optimizer['class']}. Resume with that optimizer.")
        optimizer.load_state_dict(state.optimizer["state"])
    for key, value in moving.items():
        value.grad = gradients[key].to(value, copy=True)
    optimizer.step()
    state.optimizer = {"class": type(optimizer).__name__, "state": optimizer.state_dict()}
    return {key: value.detach() for key, value in moving.items()}
