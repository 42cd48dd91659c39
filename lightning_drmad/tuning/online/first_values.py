"""Starts the penalties that have no `init`, at a strength measured from the model's gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from lightning_drmad.hyperparameters.declarations import owner_of, within_bounds
from lightning_drmad.hyperparameters.kind import switched_on
from lightning_drmad.hyperparameters.per_parameter import group_sums
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online.motion import MotionWindow

_MOST_RISE = math.log(10)
# An early start has no update to make it stronger. With the greatest rise, an L2 penalty's gradient is then a tenth
# of the loss's. Three times as much underfits data with little noise, and ten times as much erases the model.
_EARLY_POWER = 1.5


class PenaltyStarts:
    """Switches on the penalties that are waiting for a measured start, at an update or ahead of the first one.

    A penalty stays off while its weights have had no gradient. `log_rise` says how far the learning rate has been
    raised. Training then overfits sooner, so the penalties start stronger. `has_moved` tells whether an update has
    moved a key, and `early` is the attribute of that name from a checkpoint, or empty.
    """

    def __init__(self, has_moved: Callable[[str], bool], early: dict[str, Tensor]) -> None:
        self._has_moved = has_moved
        #: The starts without any rise, by key, of the penalties that are on although there has been no update.
        self.early = early
        self._early_rise: float | None = None

    def waiting(self, weights: TrainedWeights) -> set[str]:
        """The keys of the penalties that no update has started."""
        values, sites = weights.effects.values, weights.acting_penalties()
        off = {site.key for site in sites if site.kind.awaits_start(values[site.key])}
        return {key for key in off | self.early.keys() if not self._has_moved(key)}

    def start_early(self, weights: TrainedWeights, window: MotionWindow, log_rise: float) -> None:
        """Start the waiting penalties ahead of the first update. Call `follow_rate` before each step until then."""
        self.early = self._measure(weights, window)
        self._early_rise = None
        self.follow_rate(weights, log_rise)

    def follow_rate(self, weights: TrainedWeights, log_rise: float) -> None:
        """Give the penalties that started early the strength that suits the present rate."""
        if (rise := min(log_rise, _MOST_RISE)) != self._early_rise:
            self._early_rise = rise
            _assign(weights, _raised(weights, self.early, _EARLY_POWER * rise))

    def start_at_update(self, weights: TrainedWeights, window: MotionWindow, log_rise: float) -> dict[str, Tensor]:
        """Start the waiting penalties, and return their starts by key. Those that are on do not become weaker."""
        usual = _raised(weights, self._measure(weights, window), min(log_rise, _MOST_RISE))
        starts = {key: start.maximum(weights.effects.values[key].detach()) for key, start in usual.items()}
        self.early = {}
        _assign(weights, starts)
        return starts

    @torch.no_grad()
    def _measure(self, weights: TrainedWeights, window: MotionWindow) -> dict[str, Tensor]:
        values, waiting, found = weights.effects.values, self.waiting(weights), dict[str, list[Tensor]]()
        for site in weights.acting_penalties():
            if site.key in waiting:
                sums = partial(group_sums, site.coefficient_function, values[site.key])
                offset, gradient = site.offset(weights.parameters), window.gradient_size(site.index)
                if switched_on(start := site.kind.measured_start(sums, offset, gradient)).any():
                    found.setdefault(site.key, []).append(start)
        return {key: torch.stack(each).amin(0) for key, each in found.items()}  # one value may cover several tensors


def _raised(weights: TrainedWeights, starts: dict[str, Tensor], log_factor: float) -> dict[str, Tensor]:
    values, declared = weights.effects.values, weights.effects.declared
    return {
        key: within_bounds(start + log_factor * switched_on(start), declared[owner_of(key)].bounds).to(values[key])
        for key, start in starts.items()
    }


@torch.no_grad()
def _assign(weights: TrainedWeights, starts: dict[str, Tensor]) -> None:
    for key, start in starts.items():
        weights.effects.values[key].copy_(start)
    weights.effects.refresh()
