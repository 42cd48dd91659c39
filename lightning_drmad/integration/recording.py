"""Records a fit as it runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.integration.attributes import Attributes
from lightning_drmad.integration.buffers import Buffers, LazyStart
from lightning_drmad.integration.injection import Injection
from lightning_drmad.integration.loaders import Ticket
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.randomness import RandomState
from lightning_drmad.integration.tape import Batch, Source, Tape, copy_of_batch
from lightning_drmad.integration.trainers import progress_of, ranks_of
from lightning_drmad.integration.weight_guard import WeightGuard
from lightning_drmad.reverse.clipping import Clipping
from lightning_drmad.reverse.method import Path
from lightning_drmad.reverse.run import Snapshot, Step, copy_state
from lightning_drmad.reverse.vectors import copy_of, zeros_for_none

_STEPS_BETWEEN_SYNCS = 64


@dataclass
class Probe:
    """One early step in full, for the self-check."""

    index: int
    before: Snapshot
    gradient: list[Tensor]


class Recording(Injection):
    """`on_start` is called once the weights exist, and `on_probe` as soon as a second step is complete."""

    def __init__(
        self,
        trainer: Trainer,
        module: LightningModule,
        declared: Mapping[str, Hyperparameter],
        values: dict[str, Tensor],
        *,
        path: Path,
        store_batches: bool,
        on_start: Callable[[], None],
        on_probe: Callable[[Probe], None] | None,
    ) -> None:
        self.path, self.tape, self.attributes = path, Tape(), Attributes(module)
        self.ranks = ranks_of(trainer)
        self.lazy_start = LazyStart(module, self.ranks.device)
        self.guard: WeightGuard | None = None
        #: The progress and attributes that Lightning validated the present weights with, if it has.
        self.validated: tuple[tuple[int, int, int], tuple[Any, ...]] | None = None
        self._store_batches, self._on_start, self._on_probe = store_batches, on_start, on_probe
        self._probe: Probe | None = None
        self._probes_taken = 0
        self._watching = True
        self.draws_outside_torch = False  # until then, replays skip Python's and NumPy's slow-to-set generators
        self._random: RandomState | None = None
        self._source: Source | None = None
        self._epoch = -1
        self._window: list[Batch] = []
        self._window_losses: list[Tensor] = []
        self._buffers_before: list[Tensor | None] | None = None
        self._clipping: Clipping | None = None
        self._saved_tape: dict[str, Any] | None = None
        self._lazy_hooks = ExitStack()
        super().__init__(trainer, module, declared, values)

    def install(self) -> None:
        super().install()
        self._clip = self.trainer.precision_plugin.clip_gradients
        self.patches.enter_context(shadowed(self.trainer.precision_plugin, "clip_gradients", self._on_clip))
        self.patches.enter_context(self._lazy_hooks)
        self.patches.callback(self.path.close)

    def wants_tickets(self) -> bool:
        return not self._store_batches or super().wants_tickets()

    def random_state(self) -> RandomState | None:
        if not self._watching:
            return None
        previous, self._random = self._random, RandomState.now(self.ranks.device, self._random)
        if previous is not None and previous is not self._random and previous[2:] != self._random[2:]:
            self.draws_outside_torch = True
        return self._random

    def start(self) -> None:
        self.buffers = Buffers(self.module)
        if self.trainer.global_step > 0 and self._saved_tape is None:
            raise DrMADError(
                "This checkpoint holds no record of the steps before it, so they cannot be reversed. It was written "
                "without DrMAD, or with batches that cannot be read again (stored, or from reloaded loaders). "
                "Start the fit afresh, or load only its weights to tune the training that follows."
            )
        self.path.planned_steps = self.layout.steps()
        super().start()
        if self.bound:
            self._on_start()

    def bind(self) -> None:
        super().bind()
        self.guard = WeightGuard(self.module, self.parameters)
        self._lazy_hooks.close()

    def snapshot(self, *, state: bool) -> Snapshot:
        return Snapshot(copy_of(self.trained()), self._optimizer_state() if state else [], self.buffers.copies())

    def _snapshot_before_step(self, *, state: bool) -> Snapshot:
        return Snapshot(copy_of(self.parameters), self._optimizer_state() if state else [], self._buffers_before or [])

    def _optimizer_state(self) -> list[dict[str, Any]]:
        return [copy_state(self.optimizer.state.get(parameter, {})) for parameter in self.parameters]

    def before_loss(self, arguments: tuple[Any, ...], tickets: tuple[Ticket | None, ...] | None, first: bool) -> None:
        trainer = self.trainer
        epoch = trainer.current_epoch
        if epoch != self._epoch:
            self._epoch = epoch
            self._new_epoch(ticketed=tickets is not None)
        elif self.steps_taken < 2:
            self.attributes.discover()  # the first step often creates some
        if self.guard is not None:
            self.guard.before_step()
        if self._probes_taken >= 2:
            self.check_probe()
        if first:
            self._window, self._window_losses, self._buffers_before = [], [], None
        if self._watching and self._buffers_before is None:
            self._buffers_before = self.buffers.copies()
            if not self.bound:
                self.lazy_start.watch(self.buffers, self._buffers_before, self._lazy_hooks)
        after_reading, before_step = self._random, self.random_state()
        self._batch = Batch(
            self._source,
            copy_of_batch(arguments[0]) if self._source is None else None,
            tickets,
            epoch,
            trainer.fit_loop.epoch_loop.batch_idx,
            trainer.global_step,
            self.attributes.read(),
            after_reading if before_step is not None and after_reading is not before_step else None,
            before_step,
        )

    def _new_epoch(self, *, ticketed: bool) -> None:
        self.attributes.discover()
        combined = self.trainer.fit_loop._combined_loader
        if not ticketed or self._store_batches or combined is None:
            self._source = None
        elif self._source is None or self._source.loaders != tuple(combined.flattened):
            self._source = Source(tuple(combined.flattened), combined._spec)
        if self._saved_tape is not None and not self.tape.steps:
            if self._source is None:
                raise DrMADError("To resume, the batches must be readable again. Use the first fit's DataLoaders.")
            self.tape.resume(self._saved_tape, self._source)

    def after_loss(self, loss: Tensor) -> None:
        self._window.append(self._batch)
        self._window_losses.append(loss.detach().reshape(()))

    def _on_clip(self, optimizer: Any, clip_val: float = 0.0, gradient_clip_algorithm: Any = "norm") -> None:
        if clip_val > 0:
            self._clipping = Clipping(bool(gradient_clip_algorithm == "norm"), float(clip_val))
        self._clip(optimizer, clip_val, gradient_clip_algorithm)

    def before_update(self) -> None:
        index = self.steps_taken
        gradient = [parameter.grad for parameter in self.parameters]
        idle = tuple([position for position, part in enumerate(gradient) if part is None])
        accumulated, groups = self.trainer.accumulate_grad_batches, self.optimizer.param_groups
        losses = self._window_losses
        self.tape.add(Step(self.tape.settings_of(groups), idle, accumulated, self._clipping, []), self._window, losses)
        if self._watching:
            if self.path.watches(index):
                self.path.record(index, self._snapshot_before_step)
            if self._on_probe is not None:
                self._probes_taken += 1 if losses else 0
                whole = copy_of(zeros_for_none(gradient, self.parameters))
                self._probe = Probe(index, self._snapshot_before_step(state=True), whole) if losses else None
        self._window, self._window_losses, self._buffers_before, self._clipping = [], [], None, None

    def after_update(self) -> None:
        self.validated = None
        self._watching = self._on_probe is not None or self.path.watches(self.steps_taken)
        if self.steps_taken % _STEPS_BETWEEN_SYNCS == 0:
            self.settle_losses()
        if self.guard is not None and self.trainer.is_last_batch:
            self.guard.look()

    def validation_starts(self) -> None:
        if self.started:
            self.attributes.discover()
            self.validated = progress_of(self.trainer), self.attributes.read()

    def settle_losses(self) -> None:
        """Bring the losses to the host, and stop every rank if one was not finite."""
        self.ranks.raise_together(self.tape.read_losses())

    def check_probe(self) -> None:
        on_probe, probe = self._on_probe, self._probe
        self._on_probe, self._probe, self._probes_taken = None, None, 0
        if on_probe is not None and probe is not None:
            self.settle_losses()
            on_probe(probe)

    def saved(self) -> dict[str, Any]:
        tape = self.tape.saved() if self.tape.steps else self._saved_tape
        if tape is None:
            return super().saved()
        return super().saved() | {
            "tape": tape,
            "method": type(self.path).__name__,
            "path": self.path.saved(),
            "slots": list(self.attributes.slots),
            "lazy": self.lazy_start.random_after,
        }

    def resume(self, saved: dict[str, Any]) -> None:
        super().resume(saved)
        if "tape" not in saved:
            return
        if saved["method"] != type(self.path).__name__:
            raise DrMADError("This checkpoint was recorded for another reverse method. Resume with the same reverse=.")
        self._saved_tape, self.draws_outside_torch = saved["tape"], True
        self.path.resume(saved["path"])
        self.attributes.follow(saved["slots"])
        self.lazy_start.random_after = saved["lazy"]
