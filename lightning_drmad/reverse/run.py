"""A finished training run, as the reverse pass sees it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.effects import Effects
from lightning_drmad.ranks import Ranks
from lightning_drmad.reverse.rules.rule import OptimizerRule, Settings, State
from lightning_drmad.tensors import dot, norm

_GUARD = 1e-6  # what torch's clip_grad_norm_ adds to the norm


class Clipping(NamedTuple):
    by_norm: bool
    limit: float

    def apply(self, gradient: list[Tensor]) -> list[Tensor]:
        if not self.by_norm:
            return [part.clamp(-self.limit, self.limit) for part in gradient]
        return list(torch._foreach_mul(gradient, (self.limit / (norm(gradient) + _GUARD)).clamp(max=1)))

    def pull_back(self, gradient: list[Tensor], by_clipped: list[Tensor]) -> list[Tensor]:
        if not self.by_norm:
            return [by * (part.abs() <= self.limit) for part, by in zip(gradient, by_clipped)]
        length = norm(gradient)
        factor = self.limit / (length + _GUARD)
        along = torch.where(factor < 1, dot(gradient, by_clipped) / (length * (length + _GUARD)), 0)
        across = torch._foreach_sub(by_clipped, torch._foreach_mul(gradient, along))
        return list(torch._foreach_mul(across, factor.clamp(max=1)))


_COUNTERS_ON_THE_HOST = ("step", "mu_product")


class Step(NamedTuple):
    """One optimizer step. `losses` has an entry for each batch that gave a loss, out of `window` accumulated."""

    settings: tuple[Settings, ...]
    idle: tuple[int, ...]  # weights that had no gradient, and which the optimizer therefore skipped
    window: int
    clipping: Clipping | None
    losses: list[float]
    loss_scale: float = 1.0  # the scaler's, under 16-mixed

    @property
    def share(self) -> float:
        return len(self.losses) / self.window


class Snapshot(NamedTuple):
    """Everything that training carries from one step to the next. It is kept on the host."""

    weights: list[Tensor]
    state: list[State]
    buffers: list[Tensor | None]


def host_state(state: State, *, copied: bool = True) -> State:
    """Without `copied`, it may share the optimizer's memory."""

    def on_host(entry: Any) -> Any:
        return entry.detach().to_dense().to("cpu", copy=copied) if isinstance(entry, Tensor) else copy.deepcopy(entry)

    kept = {name: entry for name, entry in state.items() if entry is not None or name != "momentum_buffer"}
    return {name: on_host(x) if isinstance(x, Tensor) else tree_map(on_host, x) for name, x in kept.items()}


def host_buffers(buffers: Sequence[Tensor | None]) -> list[Tensor | None]:
    return [buffer if buffer is None else buffer.cpu() for buffer in buffers]


class Replay(Protocol):
    """Runs the user's training step again, at whatever weights the model now holds."""

    #: Training ran under autocast, so a replay for second derivatives will not round as it did.
    mixed_precision: bool

    def batch(self, step: int, position: int) -> Any:
        """Put the model in the point of one recorded batch, and return that batch."""

    def loss(self, batch: Any, *, twice_differentiable: bool) -> Tensor:
        """The loss on the batch last returned."""

    def reading_ahead(self, steps: Sequence[int], kept: int) -> AbstractContextManager[None]:
        """Inside, workers read these steps' batches in this order. The last `kept` steps' can be asked for again."""

    def batches_per_epoch(self) -> int:
        """Asked only where there is one training loader, with a length."""

    def buffers(self) -> list[Tensor | None]:
        """Copies of the model's buffers."""

    def load_buffers(self, buffers: Sequence[Tensor | None]) -> None: ...

    def mismatch(self, step: int, replayed: float, recorded: float) -> DrMADError:
        """The error for a step whose loss was not reproduced."""


@dataclass
class Run:
    """`parameters` are the model's own, which the reverse pass overwrites; `groups` index them as the optimizer does.

    `tolerance` is the relative error allowed in a replay: None to check nothing.
    """

    parameters: list[Tensor]
    groups: list[list[int]]
    optimizer: torch.optim.Optimizer
    rule: OptimizerRule
    effects: Effects
    steps: Sequence[Step]
    replay: Replay
    ranks: Ranks
    tolerance: float | None

    @property
    def device(self) -> torch.device:
        return self.parameters[0].device

    def placed(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """On the model's device. They are copies only if they were elsewhere."""
        device = self.device
        return [tensor.to(device) for tensor in tensors]

    def placed_state(self, state: State) -> State:
        if self.device.type == "cpu":
            return state
        groups = self.optimizer.param_groups
        counters = () if any(g.get("fused") or g.get("capturable") for g in groups) else _COUNTERS_ON_THE_HOST
        return {
            name: entry if name in counters else tree_map_only(Tensor, lambda x: x.to(self.device), entry)
            for name, entry in state.items()
        }

    def load_unnoticed(self, weights: Sequence[Tensor]) -> None:
        """As `load`, but graphs that hold the parameters stay valid, for when their own weights are loaded again."""
        torch._foreach_copy_([parameter.data for parameter in self.parameters], self.effects.to_weights(weights))

    def load(self, weights: Sequence[Tensor]) -> None:
        """Put trained tensors into the model. Copying in place keeps ties, aliases and checkpointed blocks right."""
        with torch.no_grad():
            torch._foreach_copy_(self.parameters, self.effects.to_weights(self.placed(weights)))

    def moving(self, index: int) -> list[tuple[Settings, list[int]]]:
        """Each parameter group that moved in step `index`: the settings that applied, and the weights that moved."""
        step = self.steps[index]
        groups = [[i for i in group if i not in step.idle] for group in self.groups] if step.idle else self.groups
        pairs = zip(step.settings, groups)
        return [
            ({**settings, **self.effects.settings_at(index, settings)}, group) for settings, group in pairs if group
        ]
