"""Keeps the tuned values from making SGD unstable.

SGD's step grows with the gradient. So a number that scales the loss, such as a term's weight or a temperature, acts as
a learning rate, and its hypergradient knows nothing of divergence.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.autodiff.derivatives import writable
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.hypergrad.estimate import TrainingPoint
from lightning_drmad.hypergrad.shifted import Shifts, arguments_for

#: The most of its way to a minimum that a step should cover. Beyond that SGD is noisy, then oscillates, then diverges.
MOST_REACH = 0.5
_MOST_GROWTH = 1.1  # of a reach that the user's own numbers already put near that limit, or past it
_MOST_ROOM = 2.0  # a further factor on that growth, which the fall of the user's rate makes room for
_POWER_STEPS = 2  # towards the sharpest direction, which the gradient of a large batch hardly has until it is too late


def plain_rates(weights: TrainedWeights) -> list[float]:
    """Each trained tensor's highest known SGD learning rate, allowing for momentum.

    It is 0 under any other optimizer, whose step is taken not to grow with the gradient.
    """
    rates = [0.0] * len(weights.parameters)
    for (number, settings), group in zip(weights.numbered_groups(), weights.groups):
        if isinstance(weights.optimizers[number], torch.optim.SGD | torch.optim.ASGD):
            factor = weights.effects.factors_at(0, number).get("lr", 1.0)
            for index in group:
                rates[index] = factor * _highest_rate(settings) / max(1 - settings.get("momentum", 0), 1e-3)
    return rates


def _highest_rate(group: Mapping[str, Any]) -> float:
    return max(float(group.get(name, 0)) for name in ("lr", "initial_lr", "max_lr"))


def _room_from_decay(weights: TrainedWeights) -> float:
    falls = [_highest_rate(group) / float(group["lr"]) for _, group in weights.numbered_groups() if group["lr"] > 0]
    return min([_MOST_ROOM, *falls])


class StepReach:
    """Measures how far a step goes towards a batch's minimum: the rate times the curvature, in a sharp direction.

    `rates` are the `plain_rates`. `passes` counts the passes over the batch so far.
    """

    def __init__(self, sandbox: LeanSandbox, point: TrainingPoint, rates: list[float]) -> None:
        self._sandbox, self._batch, self._rates = sandbox, point.batch, rates
        self._shifts, self.passes = Shifts(sandbox, point.earlier, 1.0), 0
        self._direction = here = self._step_here()
        for _ in range(_POWER_STEPS):
            self._direction = self._change_of_step(here)
        self._now = self._reach(here)

    def shares_to_take_back(self, starts: Mapping[str, Tensor]) -> dict[str, float]:
        """The share of each value's change since `starts` that SGD cannot bear, by key."""
        now = self._now
        if not MOST_REACH < now < math.inf:
            return {}
        growth = _MOST_GROWTH * _room_from_decay(self._sandbox.weights)
        at_starts = self._with(starts)
        allowed = max(MOST_REACH, growth * at_starts)
        if now <= allowed:
            return {}
        # Each value gives way by its own part in the growth, so that a harmless one is still tuned.
        without = {key: self._with({key: start}) if len(starts) > 1 else at_starts for key, start in starts.items()}
        parts = {key: math.log(now / reach) for key, reach in without.items() if 0 < reach < now}
        total = sum(part**2 for part in parts.values())
        return {key: min(1.0, math.log(now / allowed) * part / total) for key, part in parts.items()}

    @torch.no_grad()
    def _with(self, others: Mapping[str, Tensor]) -> float:
        """The reach with `others` in place of the present values."""
        values = self._sandbox.weights.effects.values
        present = {key: values[key].clone() for key in others}
        try:
            for key, other in others.items():
                values[key].copy_(other)
            return self._reach(self._step_here())
        finally:
            for key, value in present.items():
                values[key].copy_(value)

    def _reach(self, here: Sequence[Tensor]) -> float:
        change, length = float(get_total_norm(self._change_of_step(here))), float(get_total_norm(self._direction))
        return self._sandbox.fit.ranks.mean([change / length if length else 0.0])[0]

    def _change_of_step(self, here: Sequence[Tensor]) -> list[Tensor]:
        """The derivative, along the direction, of the step that is `here`."""
        return self._shifts.change(self._step, here, self._direction)

    def _step_here(self) -> list[Tensor]:
        return self._shifts.run(self._step)

    def _step(self) -> list[Tensor]:
        sandbox, self.passes = self._sandbox, self.passes + 1
        gradient = sandbox.gradient(*arguments_for(sandbox, self._batch))
        step = writable(gradient, sandbox.weights.parameters)
        torch._foreach_mul_(step, self._rates)
        return step
