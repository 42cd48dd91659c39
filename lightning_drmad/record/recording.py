"""The record of one fit, as the replay and the checks see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from lightning_drmad.adapter.fit import Fit, Progress
from lightning_drmad.record.attributes import Attributes
from lightning_drmad.record.buffers import Buffers, LazyStart
from lightning_drmad.record.tape import Tape
from lightning_drmad.record.weight_guard import WeightGuard
from lightning_drmad.reverse.method import Path
from lightning_drmad.reverse.rules.base import State
from lightning_drmad.reverse.run import Snapshot, host_buffers, host_state
from lightning_drmad.reverse.vectors import host_copy_of
from lightning_drmad.training.kernels import TrainingKernels
from lightning_drmad.training.randomness import RandomLog, RandomState
from lightning_drmad.training.weights import TrainedWeights


class Probe(NamedTuple):
    """One early step in full, for the self-check."""

    step: int
    before: Snapshot
    gradient: list[Tensor]


class Validated(NamedTuple):
    """The situation in which Lightning ran its validation loop."""

    progress: Progress
    attributes: tuple[Any, ...]
    random: RandomState


@dataclass(frozen=True)
class Recording:
    fit: Fit
    weights: TrainedWeights
    guard: WeightGuard
    tape: Tape
    path: Path
    attributes: Attributes
    buffers: Buffers
    lazy_start: LazyStart
    random: RandomLog
    kernels: TrainingKernels

    def optimizer_state(self, *, copied: bool) -> list[State]:
        state = self.weights.optimizer.state
        return [host_state(state.get(parameter, {}), copied=copied) for parameter in self.weights.parameters]

    def snapshot(self, copies_of: Callable[[list[Tensor]], list[Tensor]] = host_copy_of) -> Snapshot:
        """Training as it stands between two steps, good until the next."""
        weights, buffers = copies_of(self.weights.trained()), host_buffers(self.buffers.copies())
        return Snapshot(weights, self.optimizer_state(copied=False), buffers)

    def first_lazy_values(self) -> dict[str, Tensor]:
        """The first value of each entry of the `state_dict` that a lazy module created during the fit."""
        if not self.lazy_start.random_after:
            return {}
        live = [*self.weights.parameters, *self.buffers.live()]
        at_first = {
            id(tensor): copy for tensor, copy in zip(live, [*self.path.first.weights, *self.path.first.buffers])
        }
        return {
            name: copy
            for name, tensor in self.fit.module.state_dict(keep_vars=True).items()
            if name.rpartition(".")[0] in self.lazy_start.random_after
            and (copy := at_first.get(id(tensor))) is not None
        }
