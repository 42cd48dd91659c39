"""Repeats optimizer steps with the user's own optimizer class, so that a replay rounds as training did."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor
from torch.optim import SparseAdam

from lightning_drmad.reverse.rules.base import Settings, State
from lightning_drmad.reverse.rules.copies import bare_copy, take_step
from lightning_drmad.reverse.run import Run, Snapshot, host_state


class Twin:
    """A copy of the optimizer, without its hooks or scheduler, that steps its own copy of the weights."""

    def __init__(self, run: Run, start: Snapshot) -> None:
        self._run = run
        self.weights = [weight.to(run.device, copy=True) for weight in start.weights]
        self.optimizer = bare_copy(
            run.optimizer, self.weights, [run.placed_state(host_state(state)) for state in start.state]
        )

    @property
    def state(self) -> list[State]:
        return [self.optimizer.state[weight] for weight in self.weights]

    def step(self, index: int, gradient: list[Tensor]) -> None:
        """Take the recorded step from an unclipped gradient, which it may overwrite."""
        step, factor = self._run.steps[index], self._run.effects.rate_factor(index)
        moving = [({**settings, "lr": settings["lr"] * factor}, group) for settings, group in self._run.moving(step)]
        self.move(moving, step.clipping.apply(gradient) if step.clipping else gradient)

    def move(self, groups: Sequence[tuple[Settings, list[int]]], gradient: list[Tensor]) -> None:
        for weight, part in zip(self.weights, gradient):
            weight.grad = part.to_sparse(1) if isinstance(self.optimizer, SparseAdam) else part
        take_step(self.optimizer, [(settings, [self.weights[i] for i in group]) for settings, group in groups])
