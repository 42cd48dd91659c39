"""Moves the values by one hypergradient, within limits that keep the running fit stable."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.hyperparameters.declarations import owner_of, within_bounds
from lightning_drmad.hyperparameters.kind import Hyperparameter, switched_on
from lightning_drmad.hyperparameters.penalties import Penalty
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online.stability import MOST_REACH, plain_rates
from lightning_drmad.tuning.update.norm_scaling import NormScaling
from lightning_drmad.tuning.update.two_level import DefaultUpdate

# How far a penalty's log-strength moves in an update. A measured start changes nothing, so it has further to climb.
_LEVEL_RATE, _FROM_MEASURED_START = 0.9, 1.4
_SECOND_FIT_PACE = 0.5  # the pace for values that were tuned before
_TWO_LEVEL = {"vote": 0.4, "longest": 1.5, "weak_agreement": 0.05}
_SETTING_SHRINKAGE = 0.15  # the fraction of its change that each update takes back, for a kind that is `drawn_back`
_NEGLIGIBLE = 0.001  # a penalty whose `PenaltyFacts.decay` is below this has no effect worth lowering
# A penalty with a kink makes SGD jump across zero, by at most this share of a weight. Larger jumps would pass for a
# need of more.
_MOST_JITTER = 0.15
_RECENT_UPDATES, _STILL_MOVING = 8, 0.6


class PenaltyFacts(NamedTuple):
    """What the update of one tensor of penalties needs to know about the fit."""

    #: The fraction of the weights that the penalty would remove over the training so far.
    decay: float
    #: The largest log-strength at which the optimizer stays stable.
    ceiling: float
    #: The norm of the weights under each value, if the kind scales its strengths by those.
    norms: Tensor | None


class ValueUpdater:
    """Applies each kind's default update to the values, and keeps the optimizer state of each key between updates.

    It also records each penalty's recent drifts. A drift is the change of the mean log-strength in one update, as a
    fraction of that update's rate.
    """

    def __init__(self, declared: Mapping[str, Hyperparameter], saved: dict[str, Any]) -> None:
        self._declared = declared
        self._resumed: dict[str, Any] = saved.get("optimizers", {})
        self._updates: dict[str, DefaultUpdate] = {}
        self._paces: dict[str, float] = saved.get("paces", {})
        self._drifts: dict[str, list[float]] = saved.get("drifts", {})
        self._starts: dict[str, Tensor] = saved.get("starts", {})
        self._scalings: dict[str, dict[str, Any]] = saved.get("scalings", {})

    def has_moved(self, key: str) -> bool:
        return key in self._updates or key in self._resumed

    def register(self, key: str, *, tuned_before: bool) -> None:
        """Set the speed of a key that is new. A value that was tuned in an earlier fit moves more slowly."""
        self._paces.setdefault(key, _SECOND_FIT_PACE if tuned_before else 1.0)

    @torch.no_grad()
    def move(
        self, key: str, value: Tensor, gradient: Tensor, pace: float, mass: Tensor, penalty: PenaltyFacts | None
    ) -> None:
        """Move `value` in place against `gradient`, within its kind's bounds. Other kinds have no `penalty`."""
        # The update runs on the CPU, because it needs float64.
        target, (value, gradient, mass) = value, (x.cpu() for x in (value, gradient, mass))
        kind, rate, acts = self._declared[owner_of(key)], pace * self._paces[key], switched_on(value)
        level_rate = _FROM_MEASURED_START if isinstance(kind, Penalty) and kind.finds_own_start else _LEVEL_RATE
        # Shrinkage keeps its strength when carrying on, or a second fit would overfit the validation data.
        settings = {"lr": level_rate * rate, "deviation_lr": 0.3 * rate, "shrinkage": 0.12 * pace} | _TWO_LEVEL
        scaling = self._scaling(key, value)
        unscaled = value - scaling.offsets
        if key not in self._updates:
            self._updates[key] = DefaultUpdate(kind, unscaled, settings, self._resumed.get(key))
        moved = self._updates[key].step(unscaled, gradient, settings, rate, mass)
        if penalty is None:
            if kind.drawn_back or kind.may_scale_loss:
                self._starts.setdefault(key, value.clone())
            if kind.drawn_back:
                moved -= _SETTING_SHRINKAGE * pace * (value - self._starts[key])
            target.copy_(within_bounds(moved, kind.bounds))
            return
        if penalty.norms is not None:
            scaling = scaling.moved(penalty.norms.cpu(), gradient, rate, acts)
            self._scalings[key] = vars(scaling)
        change = moved + scaling.offsets - value
        # Lowering a penalty that does nothing gains nothing, and the way back takes as many updates.
        if penalty.decay < _NEGLIGIBLE:
            change[acts] -= change[acts].mean().clamp(max=0)
        new = within_bounds(value + change.minimum((penalty.ceiling - value).clamp(min=0)), kind.bounds)
        drift = float((new - value)[acts].mean()) / settings["lr"]
        self._drifts[key] = [*self._drifts.get(key, []), drift][-_RECENT_UPDATES:]
        target.copy_(new)

    def starts_of_loss_scales(self) -> dict[str, Tensor]:
        """The value before its first move, by key, of each number that may scale the loss."""
        return {key: x for key, x in self._starts.items() if self._declared[owner_of(key)].may_scale_loss}

    def _scaling(self, key: str, value: Tensor) -> NormScaling:
        if key in self._scalings:
            return NormScaling(**self._scalings[key])
        scaling = NormScaling(torch.zeros_like(value))
        # Values from an earlier fit follow the norms already.
        return replace(scaling, exponent=0.0) if self._paces[key] == _SECOND_FIT_PACE else scaling

    def still_moving(self) -> dict[str, float]:
        """The mean recent drift, by key, of each penalty that has kept moving one way at over half its full speed."""
        means = {key: math.fsum(drifts) / len(drifts) for key, drifts in self._drifts.items()}
        return {key: mean for key, mean in means.items() if abs(mean) > _STILL_MOVING}

    def saved(self) -> dict[str, Any]:
        return {
            "optimizers": self._resumed | {key: update.saved() for key, update in self._updates.items()},
            "paces": dict(self._paces),
            "drifts": dict(self._drifts),
            "scalings": dict(self._scalings),
            "starts": dict(self._starts),
        }


@torch.no_grad()
def facts_of_penalties(weights: TrainedWeights, times: list[float], *, with_norms: bool) -> dict[str, PenaltyFacts]:
    """The facts of each acting penalty, by key. `times` holds each trained tensor's sum of learning rates so far."""
    rates = plain_rates(weights)
    found: dict[str, PenaltyFacts] = {}
    for site in weights.acting_penalties():
        weight = weights.parameters[site.index]
        offset = site.offset(weights.parameters)
        pull = float(site.kind.gradient([offset])[0].norm() / offset.norm())
        decay = float(site.coefficient.mean()) * pull * times[site.index]
        most = _MOST_JITTER if site.kind.hessian_product([weight], [weight]) is None else MOST_REACH
        ceiling = math.log(most / (rates[site.index] * pull)) if 0 < rates[site.index] * pull < math.inf else math.inf
        others = found.get(site.key, PenaltyFacts(0.0, math.inf, None))  # one value may cover several tensors
        value = weights.effects.values[site.key]
        norms = site.kind.norms_under(value, site.coefficient_function, offset) if with_norms else None
        found[site.key] = PenaltyFacts(max(decay, others.decay), min(ceiling, others.ceiling), norms)
    return found
