"""Starts the penalties that have no `init`, at a strength measured from the model's gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from lightning_drmad.hyperparameters.declarations import within_bounds
from lightning_drmad.hyperparameters.kind import switched_on
from lightning_drmad.hyperparameters.per_parameter import group_sums
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online.motion import MotionWindow

_MOST_RISE = math.log(10)


@torch.no_grad()
def start_penalties(
    weights: TrainedWeights, window: MotionWindow, has_moved: Callable[[str], bool], log_rise: float
) -> dict[str, Tensor]:
    """Give its measured start to each penalty that is waiting for one, and return those starts by key.

    A penalty stays off while its weights have had no gradient. `log_rise` says how far the learning rate has been
    raised. Training then overfits sooner, so the penalties start stronger in proportion.
    """
    values, found = weights.effects.values, dict[str, list[Tensor]]()
    for site in weights.acting_penalties():
        if not has_moved(site.key) and site.kind.awaits_start(values[site.key]):
            sums = partial(group_sums, site.coefficient_function, values[site.key])
            start = site.kind.measured_start(sums, site.offset(weights.parameters), window.gradient_size(site.index))
            if switched_on(start).any():
                start += min(log_rise, _MOST_RISE) * switched_on(start)
                found.setdefault(site.key, []).append(within_bounds(start, site.kind.bounds))
    # One value may cover several tensors.
    starts = {key: torch.stack(each).amin(0).to(values[key].dtype) for key, each in found.items()}
    for key, start in starts.items():
        values[key].copy_(start)
    weights.effects.refresh()
    return starts
