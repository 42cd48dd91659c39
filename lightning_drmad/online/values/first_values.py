"""Starts the penalties that have no `init`, at a strength measured from the model's gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.kinds.declarations import owner_of, within_bounds
from lightning_drmad.kinds.effects import Site
from lightning_drmad.kinds.kind import switched_on
from lightning_drmad.kinds.per_parameter import group_sums
from lightning_drmad.online.values.motion import MotionWindow

_MOST_RISE = math.log(10)


@torch.no_grad()
def start_penalties(
    weights: TrainedWeights, window: MotionWindow, has_moved: Callable[[str], bool]
) -> dict[str, Tensor]:
    """Switch on the penalties that wait for a measured start, and return their starts by key.

    A penalty stays off while its weights have had no gradient. `has_moved` tells whether an update has moved a key.
    """
    effects, found = weights.effects, dict[str, list[Tensor]]()
    unsparing = set[str]()  # the keys whose single strength could not spare an embedding's unseen rows
    for site in weights.acting_penalties():
        if site.kind.awaits_start(effects.values[site.key]) and not has_moved(site.key):
            sums = partial(group_sums, site.coefficient_function, effects.values[site.key])
            offset, gradient = site.offset(weights.parameters), window.gradient_size(site.index)
            start = site.kind.measured_start(sums, offset, gradient)
            if start.numel() == 1 and site.kind.spares_idle_weights and _has_unseen_rows(weights, site, gradient):
                unsparing.add(site.key)
            elif switched_on(start).any():
                found.setdefault(site.key, []).append(start)
    rise = min(max(math.log(effects.factors_at(0).get("lr", 1.0)), 0.0), _MOST_RISE)  # a raised rate overfits sooner
    starts = {}
    for key in (key for key in found if key not in unsparing):
        start = torch.stack(found[key]).amin(0)  # one value may cover several tensors
        start = within_bounds(start + rise * switched_on(start), effects.declared[owner_of(key)].bounds)
        starts[key] = effects.values[key].copy_(start).clone()
    effects.refresh()
    return starts


def _has_unseen_rows(weights: TrainedWeights, site: Site, gradient: Tensor) -> bool:
    layer = weights.effects.layout.module.get_submodule(site.parameter.rpartition(".")[0])
    is_embedding = isinstance(layer, nn.Embedding | nn.EmbeddingBag)
    return is_embedding and bool((site.offset(weights.parameters).any(1) & ~gradient.any(1)).any())
