"""Records a fit as it runs, so that its steps can be replayed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.interception import before_validation, on_clipping
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import copy_of_batch, host_copy_of, zeros_for_none
from lightning_drmad.drmad.replay.attributes import Attributes
from lightning_drmad.drmad.replay.buffers import Buffers, LazyStart
from lightning_drmad.drmad.replay.recording import Probe, Recording, ReplayableFeed, Validated
from lightning_drmad.drmad.replay.tape import Batch, Source, Tape
from lightning_drmad.drmad.replay.weight_guard import WeightGuard
from lightning_drmad.drmad.reverse.method import Trajectory
from lightning_drmad.drmad.reverse.optimizer_copy import MEMORY, memory_of, refusal
from lightning_drmad.drmad.reverse.rules.general import GeneralRule
from lightning_drmad.drmad.reverse.rules.rule import OptimizerRule
from lightning_drmad.drmad.reverse.run import Clipping, Snapshot, Step, host_buffers
from lightning_drmad.fit.injection import Observer
from lightning_drmad.fit.loaders import Draws
from lightning_drmad.fit.randomness import CPU, RandomState
from lightning_drmad.fit.weights import TrainedWeights

_STEPS_BETWEEN_SYNCS = 64


class Recorder(Observer, ABC):
    """An observer of a fit that builds its `Recording`.

    It writes every step onto the tape, and gives the reverse method's trajectory the snapshots that it asks for. A
    window is the batches whose gradients are accumulated for one optimizer step. With `probes`, it also keeps one early
    step in full, normally the second, and hands it to `check_probe`. `resumed` holds what `saved` put in a checkpoint,
    if any.
    """

    follows_new_parameters = spares_stated_rates = False

    def __init__(
        self,
        feed: ReplayableFeed,
        trajectory: Trajectory,
        rule: OptimizerRule,
        resumed: dict[str, Any],
        *,
        store_batches: bool,
        probes: bool,
    ) -> None:
        self._fit = fit = feed.fit
        self._random, self._trajectory, self._rule, self._store_batches = feed.random, trajectory, rule, store_batches
        self._tape, self._attributes, self._buffers = Tape(), Attributes(fit.module), Buffers(fit.module, fit.device)
        self._lazy_start, self._lazy_hooks = LazyStart(fit.module, fit.device), fit.patches.enter_context(ExitStack())
        #: None until the weights exist.
        self.recording: Recording | None = None
        #: The state in which Lightning validated the present weights; None if it has not.
        self.validated: Validated | None = None
        self._probing, self._probes_taken = probes, 0
        self._probe: Probe | None = None
        self._source: Source | None = None
        self._epoch, self._steps_taken = -1, resumed.get("steps_taken", 0)
        self._batch: Batch | None = None
        self._window: list[Batch] = []
        self._window_losses: list[Tensor] = []
        self._buffers_before: list[Tensor | None] | None = None
        self._clipping: Clipping | None = None
        self._saved_tape: dict[str, Any] | None = resumed.get("tape")
        self._dropout, self._overflowed = feed.dropout, False
        self._resume(resumed)
        on_clipping(fit, self._note_clipping)
        before_validation(fit, self._validation_starts)
        fit.patches.callback(trajectory.close)

    @abstractmethod
    def check_start(self, recording: Recording) -> None:
        """Check the set-up before the first batch. It is not called if lazy modules have yet to create the weights."""

    @abstractmethod
    def check_probe(self, recording: Recording, probe: Probe) -> None:
        """Check the probed step. It is called once, after that step and before the next, if the recorder `probes`."""

    def on_weights(self, weights: TrainedWeights) -> None:
        guard = WeightGuard(self._fit.module, weights.parameters)
        parts = self._tape, self._trajectory, self._attributes, self._buffers, self._lazy_start, self._random
        self.recording = Recording(self._fit, weights, guard, *parts, self._dropout)
        self._lazy_hooks.close()
        if self._batch is None:
            self.check_start(self.recording)

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        trainer = self._fit.trainer
        epoch = trainer.current_epoch
        if epoch != self._epoch:
            self._epoch = epoch
            self._new_epoch(indexed=draws is not None)
        elif self._steps_taken < 2:
            self._attributes.discover()  # the first step often creates some
        if self.recording is not None:
            self.recording.guard.before_step()
        if self._probes_taken >= 2:
            self._check_probe()
        if opens_window:
            self._window, self._window_losses, self._buffers_before = [], [], None
        if self._random.watching and self._buffers_before is None:
            self._buffers_before = self._buffers.copies()
            if self.recording is None:
                self._lazy_start.watch(self._buffers, self._buffers_before, self._lazy_hooks)
        after_reading, before_step = self._random.latest, self._random.now()
        self._batch = Batch(
            self._source,
            copy_of_batch(batch, to=CPU) if self._source is None else None,
            draws,
            epoch,
            self._fit.batch_index,
            trainer.global_step,
            self._attributes.read(),
            after_reading if before_step is not None and after_reading is not before_step else None,
            before_step,
        )

    def _new_epoch(self, *, indexed: bool) -> None:
        """Look for new attributes and loaders. In a resumed fit, load the saved tape, which needs those loaders."""
        self._attributes.discover()
        loaders = tuple(self._fit.training_loaders())
        if not indexed or self._store_batches or not loaders:
            self._source = None
        elif self._source is None or self._source.loaders != loaders:
            self._source = Source(loaders, self._fit.batch_nesting())
        if self._saved_tape is not None and not self._tape.steps:
            if self._source is None:
                raise DrMADError("To resume, the batches must be readable again. Use the first fit's DataLoaders.")
            self._tape.resume(self._saved_tape, self._source)

    def after_loss(self, loss: Tensor) -> None:
        assert self._batch is not None
        self._window.append(self._batch)
        self._window_losses.append(loss.detach().reshape(()))

    def on_overflow(self) -> None:
        self._window, self._window_losses, self._overflowed = [], [], True

    def _note_clipping(self, by_norm: bool, limit: float) -> None:
        self._clipping = Clipping(by_norm, limit)

    def before_update(self, step: int) -> None:
        assert self.recording is not None
        weights, tape, losses = self.recording.weights, self._tape, self._window_losses
        gradient = [parameter.grad for parameter in weights.parameters]
        idle = tuple([position for position, part in enumerate(gradient) if part is None or self._overflowed])
        optimizer, groups = weights.optimizer, weights.optimizer.param_groups
        if step < len(tape.steps):
            raise refusal(optimizer, "it evaluates the loss several times in one step")
        if isinstance(self._rule, GeneralRule):
            groups = [group | {MEMORY: memory_of(optimizer, group)} for group in groups]
        settings, window = tape.settings_of(groups), self._fit.trainer.accumulate_grad_batches
        tape.add(Step(settings, idle, window, self._clipping, [], self._fit.loss_scale()), self._window, losses)
        if self._random.watching:
            if self._trajectory.watches(step):
                self._trajectory.record(step, self._snapshot_before_step)
            if self._probing:
                self._probes_taken += 1 if losses else 0
                self._probe = None
                whole = host_copy_of(zeros_for_none(gradient, weights.parameters))
                self._probe = Probe(step, self._snapshot_before_step(state=True), whole) if losses else None
        self._window, self._window_losses, self._buffers_before, self._clipping = [], [], None, None
        self._overflowed = False

    def _snapshot_before_step(self, *, state: bool) -> Snapshot:
        assert self.recording is not None
        weights, buffers = host_copy_of(self.recording.weights.parameters), host_buffers(self._buffers_before or [])
        return Snapshot(weights, self.recording.optimizer_state(copied=True) if state else [], buffers)

    def after_update(self, steps_taken: int) -> None:
        assert self.recording is not None
        self._steps_taken, self.validated = steps_taken, None
        self._random.watching = self._probing or self._trajectory.watches(steps_taken)
        if steps_taken % _STEPS_BETWEEN_SYNCS == 0:
            self._settle_losses()
        if self._fit.trainer.is_last_batch:
            self.recording.guard.look()

    def _validation_starts(self) -> None:
        self._attributes.discover()
        self.validated = Validated(self._fit.progress, self._attributes.read(), RandomState.now(self._fit.device))

    def checked_recording(self) -> Recording | None:
        """Run the checks that are still due when training ends, and return the recording; None if there was no step."""
        if self.recording is None or not self._tape.steps:
            return None
        self._settle_losses()
        self._random.now()  # the last step may have been the first to draw
        self._check_probe()
        self.recording.guard.before_step()
        self.recording.guard.check_others()
        return self.recording

    def _settle_losses(self) -> None:
        """Bring the losses to the host, and stop every rank if one was not finite."""
        with self._fit.ranks.together():
            if divergence := self._tape.read_losses():
                raise divergence

    def _check_probe(self) -> None:
        """Stop probing, and check the probe if there is one."""
        probe, self._probe, self._probing, self._probes_taken = self._probe, None, False, 0
        if probe is not None and self.recording is not None:
            self._settle_losses()
            self.check_probe(self.recording, probe)

    def saved(self) -> dict[str, Any]:
        """The recording so far, for a Lightning checkpoint. It is empty if the tape is empty or cannot be saved."""
        tape = self._tape.saved() if self._tape.steps else self._saved_tape
        if tape is None:
            return {}
        return {
            "tape": tape,
            "method": self._trajectory.stored_as,
            "path": self._trajectory.saved(),
            "slots": list(self._attributes.slots),
            "lazy": self._lazy_start.random_after,
        }

    def _resume(self, saved: dict[str, Any]) -> None:
        if "tape" not in saved:
            if self._fit.trainer.global_step > 0:
                raise DrMADError(
                    "This checkpoint holds no record of the steps before it, so they cannot be reversed. It was "
                    "written without DrMAD, or with batches that cannot be read again (stored, or from reloaded "
                    "loaders). Start the fit afresh, or load only its weights to tune the training that follows."
                )
            return
        if saved["method"] != self._trajectory.stored_as:
            raise DrMADError("This checkpoint was recorded for another reverse method. Resume with the same reverse=.")
        self._random.draws_outside_torch = True
        self._trajectory.resume(saved["path"])
        self._attributes.follow(saved["slots"])
        self._lazy_start.random_after = saved["lazy"]
