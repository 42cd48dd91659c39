"""The `Recording` of one fit, which the replay and the checks read, and the small parts that go into it.

Those are the log of random states, the feed that notes what a replay needs, and the records of the probed step and of
the last validation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit, Progress
from lightning_drmad.adapter.interception import around_training_step
from lightning_drmad.autodiff.fused_kernels import ReplayableDropout
from lightning_drmad.base.tensors import host_copy_of
from lightning_drmad.drmad.replay.attributes import Attributes
from lightning_drmad.drmad.replay.buffers import Buffers, LazyStart
from lightning_drmad.drmad.replay.tape import Tape
from lightning_drmad.drmad.replay.weight_guard import WeightGuard
from lightning_drmad.drmad.reverse.method import Trajectory
from lightning_drmad.drmad.reverse.rules.rule import State
from lightning_drmad.drmad.reverse.run import Snapshot, host_buffers, host_state
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.kinds.declarations import Declarations


class RandomLog:
    """Reads the state of the global random generators at points of a fit, but only while `watching` is set.

    Successive readings share memory for as long as nothing is drawn.
    """

    def __init__(self, device: torch.device, *, watching: bool) -> None:
        self._device, self.watching = device, watching
        self.latest: RandomState | None = None
        self.draws_outside_torch = False  # until then, replays skip Python's and NumPy's slow-to-set generators

    def now(self) -> RandomState | None:
        """Take a reading, and note whether Python or NumPy has drawn since the last. It is None unless `watching`."""
        if not self.watching:
            return None
        previous, self.latest = self.latest, RandomState.now(self._device, self.latest)
        if previous is not None and previous is not self.latest and previous[2:] != self.latest[2:]:
            self.draws_outside_torch = True
        return self.latest


class ReplayableFeed(Feed):
    """A `Feed` that also logs random states, and makes dropout on an accelerator replayable.

    All the fits of a tuning use one, even those that record nothing, so that they draw the same dropout masks.
    """

    def __init__(self, fit: Fit, declared: Declarations, *, indexed: bool, watches_randomness: bool) -> None:
        self.random = RandomLog(fit.device, watching=watches_randomness)
        self.dropout = ReplayableDropout(fit.module, fit.device)
        if fit.device.type != "cpu":
            around_training_step(fit, self.dropout.training_step)
        super().__init__(fit, declared, indexed=indexed, random_state=self.random.now)


class Probe(NamedTuple):
    """One early step in full, for the self-check: its index, the state before it and the optimizer's gradient."""

    step: int
    before: Snapshot
    gradient: list[Tensor]


class Validated(NamedTuple):
    """The progress counters, scalar attributes and random state with which Lightning began its validation loop."""

    progress: Progress
    attributes: tuple[Any, ...]
    random: RandomState


@dataclass(frozen=True)
class Recording:
    """Everything that was recorded of one fit, together with the live fit and weights that it belongs to.

    The `tape` says what each step did, and the `trajectory` holds the snapshots that the reverse method asked for.
    """

    fit: Fit
    weights: TrainedWeights
    guard: WeightGuard
    tape: Tape
    trajectory: Trajectory
    attributes: Attributes
    buffers: Buffers
    lazy_start: LazyStart
    random: RandomLog
    dropout: ReplayableDropout

    def optimizer_state(self, *, copied: bool) -> list[State]:
        """The optimizer's state for each weight, on the host. Unless `copied`, it may share the optimizer's memory."""
        state = self.weights.optimizer.state
        return [host_state(state.get(parameter, {}), copied=copied) for parameter in self.weights.parameters]

    def snapshot(self, copies_of: Callable[[list[Tensor]], list[Tensor]] = host_copy_of) -> Snapshot:
        """The present weights, optimizer state and buffers. It may share memory, so the next step invalidates it."""
        weights, buffers = copies_of(self.weights.trained()), host_buffers(self.buffers.copies())
        return Snapshot(weights, self.optimizer_state(copied=False), buffers)

    def first_lazy_values(self) -> dict[str, Tensor]:
        """The first value of each entry of the `state_dict` that a lazy module created during the fit."""
        if not self.lazy_start.random_after:
            return {}
        live = [*self.weights.parameters, *self.buffers.live()]
        at_first = {
            id(tensor): copy
            for tensor, copy in zip(live, [*self.trajectory.first.weights, *self.trajectory.first.buffers])
        }
        return {
            name: copy
            for name, tensor in self.fit.module.state_dict(keep_vars=True).items()
            if name.rpartition(".")[0] in self.lazy_start.random_after
            and (copy := at_first.get(id(tensor))) is not None
        }
