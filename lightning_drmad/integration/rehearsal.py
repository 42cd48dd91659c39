"""Runs the user's steps outside Lightning's loops, and leaves no trace of having done so."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins import MixedPrecision
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.integration.injection import loss_in
from lightning_drmad.integration.kernels import Kernels
from lightning_drmad.integration.loaders import generators_of
from lightning_drmad.integration.module_state import ModuleState
from lightning_drmad.integration.muted_logger import muted_loggers
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.randomness import RandomState, preserved_randomness
from lightning_drmad.integration.recording import Recording
from lightning_drmad.integration.tape import copy_of_batch
from lightning_drmad.integration.trainers import hook_arguments, progress_of


class Logged(NamedTuple):
    name: str
    value: Any
    options: dict[str, Any]


class _Untraceable:
    """Stands in for the epoch, step and batch index, which a trace would freeze."""

    def _refuse(self, *_: Any) -> Any:
        raise ValueError("the step depends on the epoch, the step or the batch index")

    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = __index__ = __float__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __mod__ = _refuse


class Rehearsal:
    """The reverse pass's `Replay`. Get one from `rehearsing`."""

    def __init__(self, recording: Recording, state: ModuleState) -> None:
        self.recording, self.trainer, self.module = recording, recording.trainer, recording.module
        self.state = state
        self.device = recording.ranks.device
        self.mixed_precision = isinstance(self.trainer.precision_plugin, MixedPrecision)
        self.logged: list[Logged] | None = None
        self._argument_count = hook_arguments(self.module.training_step, "batch_idx")
        self._batch_idx, self._very_first = 0, False
        self.kernels = Kernels(self.module, self.device)

    def log(self, name: str, value: Any, *_: Any, **options: Any) -> None:
        if self.logged is not None:
            self.logged.append(Logged(name, value, options))

    def transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = self.module._on_before_batch_transfer(batch, dataloader_idx=dataloader_idx)
        return self.trainer.strategy.batch_to_device(batch, dataloader_idx=dataloader_idx)

    def batch(self, step: int, position: int) -> Any:
        record = self.recording.tape.batches[step][position]
        self.state.trim()
        self.recording.attributes.write(record.attributes)
        self._attributes = record.attributes
        self.set_progress(record.epoch, record.batch_idx + 1, record.global_step)
        self._batch_idx, self._very_first = record.batch_idx, step == position == 0
        if record.source is None or record.tickets is None:
            batch = copy_of_batch(record.stored)
        else:
            try:
                batch = record.source.read(record.tickets)
            except Exception as error:
                raise DrMADError(
                    f"The batch of step {step} could not be read again in the main process ({error!r}). "
                    "Pass DrMAD(store_batches=True) to keep the batches instead."
                ) from error
            if record.random_before_transfer is not None:
                record.random_before_transfer.restore(self.device)
            batch = self.transfer(batch)
        self.recording.show_example_weights(record.tickets)
        if record.random_before_step is not None:
            record.random_before_step.restore(self.device, torch_only=not self.recording.draws_outside_torch)
        return batch

    def loss(self, batch: Any, *, twice_differentiable: bool) -> Tensor:
        self.kernels.choose(twice_differentiable)
        with self.precision(autocast=not twice_differentiable), self._lazy_start():
            loss = loss_in(self.module.training_step(*(batch, self._batch_idx)[: self._argument_count]))
        if loss is None or not loss.requires_grad:
            raise self._unrepeatable("A replayed training step gave no loss, although it gave one in training.")
        return loss

    def precision(self, *, autocast: bool) -> Any:
        plain = self.mixed_precision and not autocast  # second derivatives under autocast are mostly noise
        return nullcontext() if plain else self.trainer.precision_plugin.forward_context()

    def _lazy_start(self) -> Any:
        if not self._very_first:
            return nullcontext()
        hooks = ExitStack()
        self.recording.lazy_start.replay(hooks)
        return hooks

    def set_progress(self, epoch: int, batches_ready: int, global_step: int) -> None:
        fit_loop = self.trainer.fit_loop
        fit_loop.epoch_progress.current.completed = epoch
        fit_loop.epoch_loop.batch_progress.current.ready = batches_ready
        fit_loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total.completed = global_step

    def buffers(self) -> list[Tensor | None]:
        return self.recording.buffers.copies()

    def load_buffers(self, buffers: Sequence[Tensor | None]) -> None:
        self.recording.buffers.load(buffers)

    def tensors(self) -> list[Tensor]:
        return [*self.module.parameters(), *self.module.buffers()]

    def situation(self) -> tuple[Any, ...]:
        return type(self.module), tuple(type(layer) for layer in self.module.modules()), self._attributes

    @contextmanager
    def holding(self, batch: Any) -> Iterator[None]:
        progress, random = progress_of(self.trainer), RandomState.now()
        unknown: Any = _Untraceable()
        self.set_progress(unknown, progress[1], unknown)
        try:
            with shadowed(self, "batch", lambda *_: batch), shadowed(self, "_batch_idx", unknown):
                yield
        finally:
            self.set_progress(*progress)
        if RandomState.now()[2:] != random[2:]:
            raise ValueError("the step draws from Python's or NumPy's random generator")

    def mismatch(self, step: int, replayed: float, recorded: float) -> DrMADError:
        return self._unrepeatable(
            f"Replaying step {step} gave a loss of {replayed:.8g}, but training recorded {recorded:.8g}."
        )

    def _unrepeatable(self, finding: str) -> DrMADError:
        return DrMADError(
            f"{finding} The step is not repeatable, so its derivative would be wrong. If the dataset or a hook changes "
            "the batch, or draws from a generator of its own, pass DrMAD(store_batches=True). If the model does, use "
            "torch's global generator, carry no tensors from step to step, let hooks set only numbers, flags and "
            "strings (compute a tensor schedule inside the step), and change weights only through the "
            "optimizer. For dropout under torch.compile, set torch._inductor.config.fallback_random = True."
        )


@contextmanager
def rehearsing(recording: Recording) -> Iterator[Rehearsal]:
    """Inside, steps log nothing and see values that carry gradients. Afterwards everything is as it was."""
    trainer, module = recording.trainer, recording.module
    rehearsal = Rehearsal(recording, ModuleState(module, recording.parameters))
    with ExitStack() as undo:
        undo.callback(rehearsal.state.restore)
        undo.callback(rehearsal.kernels.choose, False)
        undo.callback(rehearsal.set_progress, *progress_of(trainer))
        undo.enter_context(preserved_randomness(rehearsal.device, generators_of(recording.loaders())))
        undo.enter_context(shadowed(trainer, "should_stop", trainer.should_stop))
        undo.enter_context(shadowed(trainer, "_loggers", muted_loggers(trainer)))
        for part in module.modules():
            if isinstance(part, LightningModule):
                undo.enter_context(shadowed(part, "log", rehearsal.log))
        for name in recording.effects.exposed:
            undo.callback(recording.values[name].requires_grad_().requires_grad_, False)
        undo.enter_context(torch.compiler.set_stance("force_eager"))  # compiled graphs have no second derivative
        undo.enter_context(torch.enable_grad())
        yield rehearsal
