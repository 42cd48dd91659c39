"""Looks ahead at what the user's schedulers will do to the learning rate."""

from __future__ import annotations

import copy
import warnings
from typing import NamedTuple

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from lightning_drmad.adapter.fit import Fit

_FURTHEST = 20_000  # steps


class Forecast(NamedTuple):
    #: The highest rate that each parameter group will have.
    peaks: list[float]
    #: The mean rate, as a share of the highest.
    mean_share: float
    warms_up: bool


def forecast_of(fit: Fit) -> Forecast:
    """The rates from the present step on. Only torch's schedulers that follow a clock can be foreseen."""
    optimizer, epoch = fit.optimizer, fit.epoch_steps() or _FURTHEST
    clocked = [
        (config.scheduler, config.frequency * (1 if config.interval == "step" else epoch))
        for config in fit.trainer.lr_scheduler_configs
        if isinstance(config.scheduler, LRScheduler) and not isinstance(config.scheduler, ReduceLROnPlateau)
    ]
    steps = int(min(fit.planned_steps() - fit.trainer.global_step, _FURTHEST)) if clocked else 1
    states = [copy.deepcopy(scheduler.state_dict()) for scheduler, _ in clocked]
    groups = [{name: copy.deepcopy(x) for name, x in g.items() if name != "params"} for g in optimizer.param_groups]
    course = [[float(group["lr"]) for group in optimizer.param_groups]]
    try:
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
