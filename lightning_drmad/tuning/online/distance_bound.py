"""Estimates the learning rate that a fit can use, from how far its weights still have to travel.

The estimate is Prodigy's (Mishchenko and Defazio, 2023). For gradients g, first weights w₀ and positive step weights c,

    d = Σ c ⟨g, w₀ − w⟩ / ‖Σ c g‖

is a lower bound on the distance from w₀ to a minimum of a convex loss. It grows while the gradient keeps pointing the
way that the weights have gone, and stops growing once they overshoot. The rate is set so that a step has the length d.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_drmad.training.weights import TrainedWeights

_MEMORY = 0.9995  # what both sums keep in each step
_MOST_ENTRIES = 2**16  # of a larger model, a fixed random sample of the weights stands for all


class DistanceBound(ABC):
    """The running sums of the bound. A subclass says what the length of a step is for one family of optimizers.

    `saved` is what the method of that name returned, or nothing.
    """

    #: The power of a group's share of the highest rate by which its gradient counts.
    _POWER: float

    def __init__(self, weights: TrainedWeights, saved: dict[str, Any]) -> None:
        self._weights = weights
        share = _MOST_ENTRIES / sum(p.numel() for p in weights.parameters)
        generator = torch.Generator().manual_seed(0)
        self._places = [
            torch.randint(p.numel(), (math.ceil(share * p.numel()),), generator=generator).to(p.device)
            for p in (weights.parameters if share < 1 else ())
        ]
        now = self._sample(weights.trained())
        self._first: Tensor = saved.get("first", now).to(now)
        self._gradients: Tensor = saved.get("gradients", torch.zeros_like(now)).to(now, copy=True)
        self._progress: float = saved.get("progress", 0.0)
        self._square: float = saved.get("square", 0.0)  # the largest squared norm of a gradient

    def _sample(self, tensors: Iterable[Tensor]) -> Tensor:
        parts = [t.take(places) for places, t in zip(self._places, tensors)] or [t.reshape(-1) for t in tensors]
        return torch.cat(parts).detach()

    def _sampled_gradient(self, rates: list[float]) -> tuple[Tensor, Tensor]:
        """The gradient, and the same with each group's part scaled for that group's rate."""
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self._weights.parameters]
        gradient = self._sample(gradients)
        if len(set(rates)) == 1:
            return gradient, gradient
        shares = [(rate / max(rates)) ** self._POWER for rate, group in zip(rates, self._weights.groups) for _ in group]
        parts = gradient.split([each.numel() for each in self._places or gradients])
        return gradient, torch.cat(torch._foreach_mul(parts, shares))

    @torch.no_grad()
    def add_step(self, factor: float) -> float:
        """Add the gradient of a step at `factor` times the optimizer's rate, and return the rate of the bound."""
        rates = [float(group["lr"]) for group in self._weights.optimizer.param_groups]
        weight = max(rates) * factor**2  # steps at a higher rate soon outweigh the earlier ones
        gradient, scaled = self._sampled_gradient(rates)
        progress = float(gradient @ (self._first - self._sample(self._weights.parameters)))
        if not math.isfinite(progress):
            return 0.0
        self._progress = _MEMORY * self._progress + weight * progress
        self._gradients.mul_(_MEMORY).add_(scaled, alpha=weight)
        return self._rate(scaled) if self._progress > 0 else 0.0

    def share_moved(self) -> float:
        """The weights' distance from the first ones, as a share of their present norm."""
        now = self._sample(self._weights.parameters)
        return float(torch.dist(now, self._first) / now.norm())

    @property
    def overshoots(self) -> bool:
        """Whether the gradient has, on the whole, pointed back towards the first weights."""
        return self._progress < 0

    @abstractmethod
    def _rate(self, gradient: Tensor) -> float:
        """The rate at which a step would be as long as the bound."""

    def saved(self) -> dict[str, Any]:
        sums = {"gradients": self._gradients.cpu().clone(), "progress": self._progress, "square": self._square}
        return sums | {"first": self._first.cpu()}


class AdamBound(DistanceBound):
    """Adam moves each weight by up to its rate, so the distance is that of a single weight."""

    _POWER = 1.0

    def _rate(self, gradient: Tensor) -> float:
        return self._progress / (float(self._gradients.abs().sum()) or math.inf)


class SGDBound(DistanceBound):
    """SGD moves the weights by its rate times the gradient, and further once momentum has built up."""

    _POWER = 0.5

    def _rate(self, gradient: Tensor) -> float:
        self._square = max(self._square, float(gradient @ gradient))
        group = self._weights.optimizer.param_groups[0]
        gain = (1 - group["dampening"]) / max(1 - group["momentum"], 1e-3) if group["momentum"] else 1.0
        length = float(self._gradients.cpu().double().norm())  # some devices have no float64
        return self._progress / (length * math.sqrt(self._square) * gain or math.inf)


_BOUNDS: dict[type[Optimizer], type[DistanceBound]] = {
    torch.optim.SGD: SGDBound,
    **dict.fromkeys((torch.optim.Adam, torch.optim.AdamW, torch.optim.NAdam, torch.optim.RAdam), AdamBound),
}


def bound_for(optimizer: Optimizer) -> type[DistanceBound] | None:
    """The form of the bound for this optimizer, or None if none is known."""
    if any(group.get("maximize") for group in optimizer.param_groups):
        return None
    return next((bound for kind, bound in _BOUNDS.items() if isinstance(optimizer, kind)), None)
