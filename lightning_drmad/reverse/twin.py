"""Repeats optimizer steps with the user's own optimizer class, so that a replay rounds as training did."""

from __future__ import annotations

from collections import OrderedDict, defaultdict

from torch import Tensor

from lightning_drmad.reverse.rules.base import State
from lightning_drmad.reverse.run import Run, Snapshot, copy_state
from lightning_drmad.reverse.vectors import copy_of


class Twin:
    """A copy of the optimizer, without its hooks or scheduler, that steps its own copy of the weights."""

    def __init__(self, run: Run, start: Snapshot) -> None:
        self._run = run
        self.weights = copy_of(start.weights)
        self._optimizer = object.__new__(type(run.optimizer))
        for name, attribute in vars(run.optimizer).items():
            if name != "step":  # a scheduler's wrapper, bound to the original
                setattr(self._optimizer, name, OrderedDict() if name.endswith("_hooks") else attribute)
        self._optimizer.state = defaultdict(dict, {w: copy_state(s) for w, s in zip(self.weights, start.state)})

    @property
    def state(self) -> list[State]:
        return [self._optimizer.state[weight] for weight in self.weights]

    def step(self, index: int, gradient: list[Tensor]) -> None:
        """Take the recorded step from an unclipped gradient, which it may overwrite."""
        step, factor = self._run.steps[index], self._run.effects.rate_factor(index)
        for weight, part in zip(self.weights, step.clipping.apply(gradient) if step.clipping else gradient):
            weight.grad = part
        self._optimizer.param_groups = [
            {**settings, "lr": settings["lr"] * factor, "params": [self.weights[i] for i in group]}
            for settings, group in self._run.moving(step)
        ]
        if self._optimizer.param_groups:
            self._optimizer.step(lambda: 0.0)  # Lightning always passes a closure
