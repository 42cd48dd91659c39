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


@torch.no_grad()
def start_penalties(
    weights: TrainedWeights, window: MotionWindow, has_moved: Callable[[str], bool]
) -> dict[str, Tensor]:
    """Switch on the penalties that wait for a measured start, and return their starts by key.

    A penalty stays off while its weights have had no gradient. `has_moved` tells whether an update has moved a key.
    """
    effects, found = weights.effects, dict[str, list[Tensor]]()
    for site in weights.acting_penalties():
        if site.kind.awaits_start(effects.values[site.key]) and not has_moved(site.key):
            sums = partial(group_sums, site.coefficient_function, effects.values[site.key])
            offset, gradient = site.offset(weights.parameters), window.gradient_size(site.index)
            if switched_on(start := site.kind.measured_start(sums, offset, gradient)).any():
                found.setdefault(site.key, []).append(start)
    rise = min(max(math.log(effects.factors_at(0).get("lr", 1.0)), 0.0), _MOST_RISE)  # a raised rate overfits sooner
    starts = {}
    for key, each in found.items():
        start = torch.stack(each).amin(0)  # one value may cover several tensors
        start = within_bounds(start + rise * switched_on(start), effects.declared[owner_of(key)].bounds)
        starts[key] = effects.values[key].copy_(start).clone()
    effects.refresh()
    return starts
