"""The record of a finished training run, in the form that the reverse pass needs.

In this package, "weights" are the tensors that the optimizer trains. They equal the model's parameters unless a weight
map, such as `Scale`, computes the parameters from them.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm
from torch.utils._pytree import tree_map, tree_map_only

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import dot
from lightning_drmad.drmad.reverse.rules.rule import OptimizerRule, Settings, State
from lightning_drmad.kinds.effects import Effects

_CLIP_EPSILON = 1e-6  # what torch's clip_grad_norm_ adds to the norm
_COUNTERS_ON_THE_HOST = ("step", "mu_product")


class Clipping(NamedTuple):
    """The gradient clipping of one step: of the whole gradient's norm if `by_norm`, and otherwise of each entry."""

    by_norm: bool
    limit: float

    def apply(self, gradient: list[Tensor]) -> list[Tensor]:
        """Return the clipped gradient, leaving the argument unchanged."""
        if not self.by_norm:
            return [part.clamp(-self.limit, self.limit) for part in gradient]
        factor = (self.limit / (get_total_norm(gradient) + _CLIP_EPSILON)).clamp(max=1)
        return list(torch._foreach_mul(gradient, factor))

    def pull_back(self, gradient: list[Tensor], by_clipped: list[Tensor]) -> list[Tensor]:
        """Turn the derivative by the clipped gradient into the derivative by the unclipped `gradient`."""
        if not self.by_norm:
            return [by * (part.abs() <= self.limit) for part, by in zip(gradient, by_clipped)]
        length = get_total_norm(gradient)
        factor = self.limit / (length + _CLIP_EPSILON)
        along = torch.where(factor < 1, dot(gradient, by_clipped) / (length * (length + _CLIP_EPSILON)), 0)
        across = torch._foreach_sub(by_clipped, torch._foreach_mul(gradient, along))
        return list(torch._foreach_mul(across, factor.clamp(max=1)))


class Step(NamedTuple):
    """The record of one optimizer step.

    `settings` has an entry for each parameter group. `window` is the number of batches that a full step accumulates,
    and `losses` has an entry for each batch that gave a loss.
    """

    settings: tuple[Settings, ...]
    idle: tuple[int, ...]  # weights that had no gradient, and which the optimizer therefore skipped
    window: int
    clipping: Clipping | None
    losses: list[float]
    loss_scale: float = 1.0  # the gradient scaler's factor, under 16-mixed precision

    @property
    def share(self) -> float:
        """The fraction of the accumulation window that gave a loss. Penalties count in that proportion."""
        return len(self.losses) / self.window


class Snapshot(NamedTuple):
    """The weights, optimizer state and buffers at one moment of training. Stored snapshots are on the CPU."""

    weights: list[Tensor]
    state: list[State]
    buffers: list[Tensor | None]


def host_state(state: State, *, copied: bool = True) -> State:
    """Return one weight's optimizer state, dense and on the CPU. Unless `copied`, it may share memory with `state`."""

    def on_host(entry: Any) -> Any:
        return entry.detach().to_dense().to("cpu", copy=copied) if isinstance(entry, Tensor) else copy.deepcopy(entry)

    kept = {name: entry for name, entry in state.items() if entry is not None or name != "momentum_buffer"}
    return {name: on_host(x) if isinstance(x, Tensor) else tree_map(on_host, x) for name, x in kept.items()}


def host_buffers(buffers: Sequence[Tensor | None]) -> list[Tensor | None]:
    return [buffer if buffer is None else buffer.cpu() for buffer in buffers]


class Replay(Protocol):
    """Runs the user's training step again, at whatever weights the model now holds."""

    #: Whether training ran under autocast. If so, a twice-differentiable replay rounds differently from training.
    mixed_precision: bool

    def batch(self, step: int, position: int) -> Any:
        """Restore the model's attributes and progress to those of one recorded batch, and return that batch.

        `position` is the batch's place among those that `step` accumulated.
        """

    def loss(self, batch: Any, *, twice_differentiable: bool) -> Tensor:
        """Return the training loss on `batch`, which must be the batch that was returned last."""

    def reading_ahead(self, steps: Sequence[int], kept: int) -> AbstractContextManager[None]:
        """Return a context in which the loader's workers read these steps' batches ahead, in this order.

        The batches of the latest `kept` steps can be asked for again.
        """

    def batches_per_epoch(self) -> int:
        """Return the training loader's length. Call it only if there is a single loader that has one."""

    def buffers(self) -> list[Tensor | None]:
        """Return copies of the model's buffers."""

    def load_buffers(self, buffers: Sequence[Tensor | None]) -> None: ...

    def mismatch(self, step: int, replayed: float, recorded: float) -> DrMADError:
        """Return the error to raise when a replayed step's loss differs from the recorded one."""


@dataclass
class Run:
    """A finished fit, with everything that is needed to replay and differentiate its steps.

    Attributes:
        parameters: The model's own trained parameters. The reverse pass overwrites them.
        groups: The indices into `parameters` of each of the optimizer's parameter groups.
        optimizer: The user's optimizer. Only copies of it are stepped.
        rule: The differentiable description of that optimizer.
        effects: How the hyperparameters' values act on training.
        steps: The record of each optimizer step, with the settings that were applied.
        replay: Runs the user's training step again.
        ranks: The processes of a distributed fit.
        tolerance: The relative error allowed in a replay, or None to check nothing.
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
        """Return the tensors on the model's device. Those that are already there are not copied."""
        device = self.device
        return [tensor.to(device) for tensor in tensors]

    def placed_state(self, state: State) -> State:
        """Return one weight's optimizer state on the model's device, but for counters that torch keeps on the CPU."""
        if self.device.type == "cpu":
            return state
        groups = self.optimizer.param_groups
        counters = () if any(g.get("fused") or g.get("capturable") for g in groups) else _COUNTERS_ON_THE_HOST
        return {
            name: entry if name in counters else tree_map_only(Tensor, lambda x: x.to(self.device), entry)
            for name, entry in state.items()
        }

    def load_keeping_graphs(self, weights: Sequence[Tensor]) -> None:
        """Put weights that are on the model's device into the model, without autograd noticing the change.

        A graph that was built at other weights can then still be differentiated, once those weights are loaded again.
        """
        torch._foreach_copy_([parameter.data for parameter in self.parameters], self.effects.to_weights(weights))

    def load(self, weights: Sequence[Tensor]) -> None:
        """Put the weights into the model. They are copied in place, so tied parameters and aliases follow."""
        with torch.no_grad():
            torch._foreach_copy_(self.parameters, self.effects.to_weights(self.placed(weights)))

    def moving(self, index: int) -> list[tuple[Settings, list[int]]]:
        """Return the settings and the indices of the updated weights, for each group that moved in a step."""
        step = self.steps[index]
        groups = [[i for i in group if i not in step.idle] for group in self.groups] if step.idle else self.groups
        return [(settings, group) for settings, group in zip(step.settings, groups) if group]
