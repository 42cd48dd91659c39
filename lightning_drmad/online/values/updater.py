"""Moves the values by one hypergradient, within limits that keep the running fit stable."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.hypergrad.norm_scaling import NormScaling
from lightning_drmad.hypergrad.two_level import DefaultUpdate
from lightning_drmad.kinds.declarations import owner_of, within_bounds
from lightning_drmad.kinds.kind import Hyperparameter, switched_on
from lightning_drmad.online.values.stability import MOST_REACH, plain_rates

_LEVEL_RATE, _DEVIATION_RATE = 1.4, 0.3  # how far a tensor's mean log-strength moves in an update, and a single one
_NEWEST_SHARE, _CHANCE = 0.15, 1.0  # of a half's running mean; and in standard errors of a correlation
_SECOND_FIT_PACE = 0.5  # the pace for values that were tuned before
_TWO_LEVEL = {"vote": 0.4, "longest": 1.5, "weak_agreement": 0.05}
_SETTING_SHRINKAGE = 0.15  # the fraction of its change that each update takes back, for a kind that is `drawn_back`
# A hypergradient sees what a penalty costs now, but not the overfitting that it prevents later. So a level leans up.
_LEAN = 0.05
_STRONG, _STRONG_RISE = 0.3, 0.5  # above this `PenaltyFacts.decay`, a level rises by no more in one update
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


@dataclass(frozen=True)
class Steering:
    """What the updater remembers of each key.

    Attributes:
        optimizers: The state of its `DefaultUpdate`, once it has moved.
        paces: Its speed.
        drifts: A penalty's recent changes of mean log-strength, each as a fraction of its update's rate.
        starts: A number's value before its first move.
        scalings: The fields of a penalty's `NormScaling`.
        halves: For each half of the validation data, a running mean of how a penalty's values differ in hypergradient.
    """

    optimizers: dict[str, Any] = field(default_factory=dict)
    paces: dict[str, float] = field(default_factory=dict)
    drifts: dict[str, list[float]] = field(default_factory=dict)
    starts: dict[str, Tensor] = field(default_factory=dict)
    scalings: dict[str, dict[str, Any]] = field(default_factory=dict)
    halves: dict[str, Tensor] = field(default_factory=dict)


class ValueUpdater:
    """Applies each kind's default update to the values. It works on the CPU, because it needs float64."""

    def __init__(self, declared: Mapping[str, Hyperparameter], steering: Steering, *, leans: bool) -> None:
        self._settings = _TWO_LEVEL | {"lean": _LEAN * leans}
        self._declared, self._kept = declared, copy.deepcopy(steering)
        self._updates: dict[str, DefaultUpdate] = {}

    @property
    def steering(self) -> Steering:
        optimizers = self._kept.optimizers | {key: update.saved() for key, update in self._updates.items()}
        copies: dict[str, Any] = {name: dict(part) for name, part in vars(self._kept).items()}
        return replace(Steering(**copies), optimizers=optimizers)

    def has_moved(self, key: str) -> bool:
        return key in self._updates or key in self._kept.optimizers

    def register(self, key: str, *, tuned_before: bool) -> None:
        """Set the speed of a key that is new. A value that was tuned in an earlier fit moves more slowly."""
        self._kept.paces.setdefault(key, _SECOND_FIT_PACE if tuned_before else 1.0)

    def _step(
        self, key: str, value: Tensor, gradient: Tensor, pace: float, mass: Tensor | None, trust: float
    ) -> Tensor:
        kind, rate = self._declared[owner_of(key)], pace * self._kept.paces[key]
        # Shrinkage keeps its strength when carrying on, or a second fit would overfit the validation data.
        rates = {"lr": _LEVEL_RATE * rate, "deviation_lr": _DEVIATION_RATE * trust * rate, "shrinkage": 0.12 * pace}
        if key not in self._updates:
            self._updates[key] = DefaultUpdate(kind, value, rates | self._settings, self._kept.optimizers.get(key))
        return self._updates[key].step(value, gradient.cpu(), rates | self._settings, rate, mass)

    @torch.no_grad()
    def move_number(self, key: str, target: Tensor, gradient: Tensor, usual_pace: float, stretch: float) -> None:
        """Move `target`, which is no penalty, in place against `gradient`, within its kind's bounds.

        `stretch` lengthens the step of an update that stands for several.
        """
        kind, value, pace = self._declared[owner_of(key)], target.cpu(), usual_pace * stretch
        moved = self._step(key, value, gradient, pace, None, 1.0)
        if kind.drawn_back or kind.may_scale_loss or kind.rises_slowly:
            self._kept.starts.setdefault(key, value.clone())
        if kind.drawn_back:
            moved -= _SETTING_SHRINKAGE * pace * (value - self._kept.starts[key])
        if kind.rises_slowly:
            rise = (moved - value.maximum(self._kept.starts[key])).clamp(min=0)
            moved -= rise * max(1 - 1 / stretch, 0.0)
        target.copy_(within_bounds(moved, kind.bounds))

    @torch.no_grad()
    def trust(self, key: str, value: Tensor, gradient: Tensor, mass: Tensor, half: int | None) -> float:
        """How far single values' hypergradients hold on other data, from 0 to 1, with this one from `half` counted.

        It is the reliability of the mean of the two halves, from their correlation beyond chance.
        """
        acts, gradient, mass = switched_on(value).cpu(), gradient.cpu(), mass.cpu()
        if half is None or acts.sum() < 2:
            return 0.0
        centred = (gradient - mass * gradient.sum() / mass.sum()) * acts  # without what the level accounts for
        halves = self._kept.halves.get(key, centred.new_zeros(2, *centred.shape)).clone()
        halves[half].lerp_((centred / centred.norm()).nan_to_num(0, 0, 0), _NEWEST_SHARE)
        self._kept.halves[key] = halves
        correlation = float(
            torch.cosine_similarity(halves[0].flatten(), halves[1].flatten(), dim=0)
        ) - _CHANCE / math.sqrt(acts.sum())
        return 2 * correlation / (1 + correlation) if correlation > 0 else 0.0

    @torch.no_grad()
    def move_penalty(
        self, key: str, target: Tensor, gradient: Tensor, pace: float, mass: Tensor, facts: PenaltyFacts, trust: float
    ) -> None:
        """Move the log-strengths `target` in place. Single values follow their own `gradient` as far as the `trust`."""
        value, rate = target.cpu(), pace * self._kept.paces[key]
        acts, scaling = switched_on(value), self._scaling(key, value)
        moved = self._step(key, value - scaling.offsets, gradient, pace, mass.cpu(), trust)
        if facts.norms is not None:
            scaling = scaling.moved(facts.norms.cpu(), gradient.cpu(), rate, acts)
            self._kept.scalings[key] = vars(scaling)
        change = moved + scaling.offsets - value
        # Lowering a penalty that does nothing gains nothing, and the way back takes as many updates.
        if facts.decay < _NEGLIGIBLE:
            change[acts] -= change[acts].mean().clamp(max=0)
        if facts.decay > _STRONG:  # the weights need time to answer, and too much would silence the model for good
            change[acts] -= (change[acts].mean() - _STRONG_RISE).clamp(min=0)
        bounds = self._declared[owner_of(key)].bounds
        new = within_bounds(value + change.minimum((facts.ceiling - value).clamp(min=0)), bounds)
        drift = float((new - value)[acts].mean()) / (_LEVEL_RATE * rate)
        self._kept.drifts[key] = [*self._kept.drifts.get(key, []), drift][-_RECENT_UPDATES:]
        target.copy_(new)

    def starts_of_loss_scales(self) -> dict[str, Tensor]:
        """The value before its first move, by key, of each number that may scale the loss."""
        return {key: x for key, x in self._kept.starts.items() if self._declared[owner_of(key)].may_scale_loss}

    def _scaling(self, key: str, value: Tensor) -> NormScaling:
        if key in self._kept.scalings:
            return NormScaling(**self._kept.scalings[key])
        scaling = NormScaling(torch.zeros_like(value))
        # Values from an earlier fit follow the norms already.
        return replace(scaling, exponent=0.0) if self._kept.paces[key] == _SECOND_FIT_PACE else scaling

    def still_moving(self) -> dict[str, float]:
        """The mean recent drift, by key, of each penalty that has kept moving one way at over half its full speed."""
        means = {key: math.fsum(drifts) / len(drifts) for key, drifts in self._kept.drifts.items()}
        return {key: mean for key, mean in means.items() if abs(mean) > _STILL_MOVING}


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


def has_normalisation(module: nn.Module) -> bool:
    """Whether a layer may undo the scale of the weights before it. Nothing would then check a level that leans up."""
    return any("Norm" in type(layer).__name__ for layer in module.modules())
