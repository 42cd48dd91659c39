"""Moves the values by one hypergradient, within the limits that keep a running fit safe."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.hyperparameters.values import owner_of, within_bounds
from lightning_drmad.update.by_kind import step_by_kind

_CARRYING_ON = 0.5  # the pace for values that were tuned before
_TWO_LEVEL = {"vote": 0.4, "longest": 1.5, "weak_agreement": 0.05}
_NEGLIGIBLE = 0.01
_RECENT_UPDATES, _STILL_MOVING = 8, 0.6


class Limits(NamedTuple):
    """For one tensor of penalties."""

    #: The fraction of the weights that the penalty would remove over the training so far.
    pull: float
    #: The largest θ at which the optimizer stays calm.
    ceiling: float


class Steering:
    def __init__(self, declared: Mapping[str, Hyperparameter], saved: dict[str, Any]) -> None:
        self._declared = declared
        self._optimizers: dict[str, Any] = saved.get("optimizers", {})
        self._paces: dict[str, float] = saved.get("paces", {})
        self._drifts: dict[str, list[float]] = saved.get("drifts", {})

    def admit(self, key: str, *, tuned_before: bool) -> None:
        self._paces.setdefault(key, _CARRYING_ON if tuned_before else 1.0)

    @torch.no_grad()
    def move(self, key: str, value: Tensor, gradient: Tensor, pace: float, mass: Tensor, limits: Limits | None) -> None:
        """Change `value` in place."""
        target, (value, gradient, mass) = value, (x.cpu() for x in (value, gradient, mass))  # for float64
        kind, rate = self._declared[owner_of(key)], pace * self._paces[key]
        # Shrinkage keeps its strength when carrying on, or a second fit would overfit the validation data.
        settings = {"lr": 0.9 * rate, "deviation_lr": 0.3 * rate, "shrinkage": 0.12 * pace} | _TWO_LEVEL
        moved, self._optimizers[key] = step_by_kind(
            kind, value, gradient, self._optimizers.get(key), settings, pace=rate, mass=mass
        )
        change = moved - value
        if limits is not None:
            # Lowering a penalty that does nothing gains nothing, and the way back takes as many updates.
            if limits.pull < _NEGLIGIBLE:
                change -= change.mean().clamp(max=0)
            change = torch.minimum(change, (limits.ceiling - value).clamp(min=0))
        new = within_bounds(value + change, kind.bounds)
        if limits is not None:
            drift = float((new - value).mean()) / settings["lr"]
            self._drifts[key] = [*self._drifts.get(key, []), drift][-_RECENT_UPDATES:]
        target.copy_(new)

    def still_moving(self) -> list[str]:
        """The keys whose level has kept going one way, at more than half its full speed."""
        return [key for key, drifts in self._drifts.items() if abs(math.fsum(drifts)) > _STILL_MOVING * len(drifts)]

    def saved(self) -> dict[str, Any]:
        return {"optimizers": dict(self._optimizers), "paces": dict(self._paces), "drifts": dict(self._drifts)}
