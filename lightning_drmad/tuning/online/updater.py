"""Moves the values by one hypergradient, within limits that keep the running fit stable."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.hyperparameters.declarations import owner_of, within_bounds
from lightning_drmad.hyperparameters.kind import OFF, Hyperparameter
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.update.two_level import step_by_kind

_LEVEL_RATE = 1.4
_SECOND_FIT_PACE = 0.5  # the pace for values that were tuned before
_TWO_LEVEL = {"vote": 0.4, "longest": 1.5, "weak_agreement": 0.05}
_NEGLIGIBLE = 0.001  # a penalty whose `Limits.decay` is below this has no effect worth lowering
_MOST_REMOVED = 0.5  # of a weight in one step. A stronger L2 penalty makes SGD oscillate, and then diverge
_RECENT_UPDATES, _STILL_MOVING = 8, 0.6


class Limits(NamedTuple):
    """What restricts the update of one tensor of penalties."""

    #: The fraction of the weights that the penalty would remove over the training so far.
    decay: float
    #: The largest log-strength at which the optimizer stays stable.
    ceiling: float


class ValueUpdater:
    """Applies each kind's default update to the values, and keeps the optimizer state of each key between updates.

    It also records each penalty's recent drifts. A drift is the change of the mean log-strength in one update, as a
    fraction of that update's rate.
    """

    def __init__(self, declared: Mapping[str, Hyperparameter], saved: dict[str, Any]) -> None:
        self._declared = declared
        self._optimizers: dict[str, Any] = saved.get("optimizers", {})
        self._paces: dict[str, float] = saved.get("paces", {})
        self._drifts: dict[str, list[float]] = saved.get("drifts", {})

    def knows(self, key: str) -> bool:
        return key in self._paces

    def has_moved(self, key: str) -> bool:
        return key in self._optimizers

    def register(self, key: str, *, tuned_before: bool) -> None:
        """Set the speed of a key that is new. A value that was tuned in an earlier fit moves more slowly."""
        self._paces.setdefault(key, _SECOND_FIT_PACE if tuned_before else 1.0)

    @torch.no_grad()
    def move(self, key: str, value: Tensor, gradient: Tensor, pace: float, mass: Tensor, limits: Limits | None) -> None:
        """Move `value` in place against `gradient`, within its kind's bounds. Only penalties have `limits`."""
        # The update runs on the CPU, because it needs float64.
        target, (value, gradient, mass) = value, (x.cpu() for x in (value, gradient, mass))
        kind, rate = self._declared[owner_of(key)], pace * self._paces[key]
        # Shrinkage keeps its strength when carrying on, or a second fit would overfit the validation data.
        settings = {"lr": _LEVEL_RATE * rate, "deviation_lr": 0.3 * rate, "shrinkage": 0.12 * pace} | _TWO_LEVEL
        moved, self._optimizers[key] = step_by_kind(
            kind, value, gradient, self._optimizers.get(key), settings, pace=rate, mass=mass
        )
        change = moved - value
        if limits is not None:
            # Lowering a penalty that does nothing gains nothing, and the way back takes as many updates.
            if limits.decay < _NEGLIGIBLE:
                change -= change[value > OFF].mean().clamp(max=0)
            change = torch.minimum(change, (limits.ceiling - value).clamp(min=0))
            change = change.where(value > OFF, 0)
        new = within_bounds(value + change, kind.bounds)
        if limits is not None:
            drift = float((new - value).sum() / (value > OFF).sum()) / settings["lr"]
            self._drifts[key] = [*self._drifts.get(key, []), drift][-_RECENT_UPDATES:]
        target.copy_(new)

    def still_moving(self) -> dict[str, float]:
        """The mean recent drift, by key, of each penalty that has kept moving one way at over half its full speed."""
        means = {key: math.fsum(drifts) / len(drifts) for key, drifts in self._drifts.items()}
        return {key: mean for key, mean in means.items() if abs(mean) > _STILL_MOVING}

    def saved(self) -> dict[str, Any]:
        return {"optimizers": dict(self._optimizers), "paces": dict(self._paces), "drifts": dict(self._drifts)}


@torch.no_grad()
def limits_of(weights: TrainedWeights, times: list[float]) -> dict[str, Limits]:
    """The limits of each acting penalty, by key. `times` holds each trained tensor's sum of learning rates so far."""
    rates = {i: _plain_rate(weights.optimizer, n) for n, group in enumerate(weights.groups) for i in group}
    found: dict[str, Limits] = {}
    for site in weights.acting_penalties():
        weight = weights.parameters[site.index]
        offset = site.offset(weights.parameters)
        decay = (
            float(site.coefficient.mean() * site.kind.gradient([offset])[0].norm() / offset.norm()) * times[site.index]
        )
        stiff = rates[site.index] > 0 and site.kind.hessian_product([weight], [weight]) is not None
        ceiling = math.log(_MOST_REMOVED / rates[site.index]) if stiff else math.inf
        others = found.get(site.key, Limits(0.0, math.inf))  # one value may cover several tensors
        found[site.key] = Limits(max(decay, others.decay), min(ceiling, others.ceiling))
    return found


def _plain_rate(optimizer: torch.optim.Optimizer, group: int) -> float:
    """A group's highest known SGD learning rate, allowing for momentum.

    It is 0 for any other optimizer, whose step is taken not to grow with the gradient.
    """
    if not isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD):
        return 0.0
    settings = optimizer.param_groups[group]
    highest = max(float(settings.get(name, 0)) for name in ("lr", "initial_lr", "max_lr"))
    return highest / max(1 - settings.get("momentum", 0), 1e-3)
