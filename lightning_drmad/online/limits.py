"""How much each penalty matters, and how strong it may become."""

from __future__ import annotations

import math

import torch

from lightning_drmad.online.steering import Limits
from lightning_drmad.training.weights import TrainedWeights

_MOST_REMOVED = 0.5  # of a weight in one step. A stronger L2 penalty makes plain descent ring, and then diverge


@torch.no_grad()
def limits_of(weights: TrainedWeights, times: list[float]) -> dict[str, Limits]:
    """`times` is each trained tensor's sum of rates so far."""
    rates = {i: _plain_rate(weights.optimizer, n) for n, group in enumerate(weights.groups) for i in group}
    found: dict[str, Limits] = {}
    for site in weights.acting_penalties():
        weight = weights.parameters[site.index]
        offset = site.offset(weights.parameters)
        pull = float(site.coefficient.mean() * site.kind.slope([offset])[0].norm() / offset.norm()) * times[site.index]
        stiff = rates[site.index] > 0 and site.kind.bend([weight], [weight]) is not None
        ceiling = math.log(_MOST_REMOVED / rates[site.index]) if stiff else math.inf
        others = found.get(site.key, Limits(0.0, math.inf))  # one value may cover several tensors
        found[site.key] = Limits(max(pull, others.pull), min(ceiling, others.ceiling))
    return found


def _plain_rate(optimizer: torch.optim.Optimizer, group: int) -> float:
    """The highest rate known for an optimizer whose step grows with the gradient; 0 for those that normalise it."""
    if not isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD):
        return 0.0
    settings = optimizer.param_groups[group]
    highest = max(float(settings.get(name, 0)) for name in ("lr", "initial_lr", "max_lr"))
    return highest / max(1 - settings.get("momentum", 0), 1e-3)
