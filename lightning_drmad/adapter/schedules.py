"""Looks ahead at what the user's schedulers will do to the learning rate."""

from __future__ import annotations

import warnings
from collections.abc import Container
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from torch.utils._pytree import tree_map_only

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import overrides

_FURTHEST = 20_000  # steps


class Forecast(NamedTuple):
    #: The highest rate that each parameter group will have.
    peaks: list[float]
    #: The mean rate, as a share of the highest.
    mean_share: float
    warms_up: bool


def clocked_schedulers(fit: Fit, optimizer: Optimizer, each_step: Container[Any] = ()) -> list[tuple[Any, int]]:
    """The schedulers that can be foreseen, which are torch's that follow a clock, each with its period in steps.

    `each_step` has those that the training step is known to step itself.
    """
    epoch = fit.epoch_steps() or _FURTHEST
    return [
        (
            config.scheduler,
            config.frequency * (1 if config.interval == "step" or config.scheduler in each_step else epoch),
        )
        for config in fit.trainer.lr_scheduler_configs
        if isinstance(config.scheduler, LRScheduler) and not isinstance(config.scheduler, ReduceLROnPlateau)
        if not overrides(fit.module, "lr_scheduler_step") and is_scheduler_of(config.scheduler, optimizer, fit)
    ]


def is_scheduler_of(scheduler: Any, optimizer: Optimizer, fit: Fit) -> bool:
    return not fit.optimizers[1:] or getattr(scheduler, "optimizer", None) is optimizer


def forecast_of(fit: Fit, optimizer: Optimizer, each_step: Container[Any] = ()) -> Forecast:
    """The optimizer's rates from the present step on."""
    clocked = clocked_schedulers(fit, optimizer, each_step)
    steps = int(min(fit.planned_steps() - fit.step, _FURTHEST)) if clocked else 1
    states = [_copy_of(scheduler.state_dict()) for scheduler, _ in clocked]
    groups = [dict(group) for group in optimizer.param_groups]
    course = [[float(group["lr"]) for group in optimizer.param_groups]]
    try:
        for group in optimizer.param_groups:  # a rate that is a tensor is changed in place
            group["lr"] = _copy_of(group["lr"])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*lr_scheduler.step.*")  # the optimizer has not stepped
            for step in range(1, steps):
                for scheduler, period in clocked:
                    if step % period == 0:
                        scheduler.step()
                course.append([float(group["lr"]) for group in optimizer.param_groups])
    finally:
        for (scheduler, _), state in zip(clocked, states):
            scheduler.load_state_dict(state)
        for group, settings in zip(optimizer.param_groups, groups):
            group.update(settings)
    highest = [max(rates) for rates in course]
    peak = max(highest) or 1.0
    return Forecast([max(rates) for rates in zip(*course)], sum(highest) / len(highest) / peak, highest[0] < peak / 2)


def _copy_of(state: Any) -> Any:
    """A copy of containers and tensors, but not of other objects: a scheduler may hold the model or the Trainer."""
    return tree_map_only(Tensor, Tensor.clone, state)
