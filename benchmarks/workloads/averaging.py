"""The rivals' averaged weights. They are written here, so that no change to the library can move a baseline."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

State = Mapping[str, Tensor]
_POWERS = (5, 16)


class RunningAverage:
    """Weighs step t by t to the `power`. BatchNorm's statistics are averaged too, and counters are copied."""

    def __init__(self, power: int) -> None:
        self.state: dict[str, Tensor] = {}
        self._power = power
        self._steps = 0
        self._total_weight = 0

    def add(self, state: State) -> None:
        self._steps += 1
        weight = self._steps**self._power
        self._total_weight += weight
        for name, tensor in state.items():
            if name in self.state and tensor.is_floating_point():
                self.state[name].lerp_(tensor, weight / self._total_weight)
            else:
                self.state[name] = tensor.clone()


class BestAverage(Callback):
    """At each validation, scores two running averages and the raw weights. `best` is the best of all so far.

    It steers neither training nor early stopping.
    """

    def __init__(self, validation_loss: Callable[[State], float]) -> None:
        self.best: State = {}
        self._lowest = math.inf
        self._validation_loss = validation_loss
        self._averages = [RunningAverage(power) for power in _POWERS]

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        state = pl_module.state_dict()
        for average in self._averages:
            average.add(state)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for state in (pl_module.state_dict(), *(average.state for average in self._averages)):
            with torch.random.fork_rng(devices=[]):  # a loader draws a seed, which would change training's dropout
                loss = self._validation_loss(state)
            if loss < self._lowest or not self.best:
                self._lowest = math.inf if math.isnan(loss) else loss
                self.best = {name: tensor.clone() for name, tensor in state.items()}
