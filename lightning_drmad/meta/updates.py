"""Moves the values between fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.hyperparameters.values import owner_of, within_bounds
from lightning_drmad.meta.state import TuningState
from lightning_drmad.update.optimizers import MetaAdam

OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]


def advance(
    state: TuningState,
    hypergradients: Mapping[str, Tensor],
    declared: Mapping[str, Hyperparameter],
    factory: OptimizerFactory | None,
) -> None:
    """One step of the meta-optimizer from `state.values`, shortened by past divergences and kept within bounds."""
    moving = {key: value.clone() for key, value in state.values.items()}
    optimizer = factory(list(moving.values())) if factory else _default(moving, declared)
    if not isinstance(optimizer, torch.optim.Optimizer) or isinstance(optimizer, torch.optim.LBFGS):
        raise DrMADError("optimizer= takes a function from tensors to a torch optimizer that needs no closure.")
    if state.optimizer is not None:
        if state.optimizer["class"] != type(optimizer).__name__:
            raise DrMADError(f"The saved state is that of {state.optimizer['class']}. Resume with that optimizer.")
        optimizer.load_state_dict(state.optimizer["state"])
    for key, value in moving.items():
        value.grad = hypergradients[key].to(value, copy=True)
    optimizer.step()
    state.optimizer = {"class": type(optimizer).__name__, "state": optimizer.state_dict()}
    state.last_good_values = state.values
    state.values = {
        key: within_bounds(torch.lerp(start, moving[key].detach(), state.step_scale), declared[owner_of(key)].bounds)
        for key, start in state.values.items()
    }


def retreat(state: TuningState) -> None:
    """After a divergence: half the last step instead, and half as far from now on."""
    state.step_scale /= 2
    state.values = {key: (good + state.values[key]) / 2 for key, good in state.last_good_values.items()}


def _default(values: Mapping[str, Tensor], declared: Mapping[str, Hyperparameter]) -> torch.optim.Optimizer:
    return MetaAdam([{"params": [value], **declared[owner_of(key)].pace._asdict()} for key, value in values.items()])
