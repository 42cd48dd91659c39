"""Runs a recorded training step again."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Progress
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.patches import shadowed
from lightning_drmad.base.tensors import copy_of_batch
from lightning_drmad.drmad.replay.read_ahead import ReadAhead
from lightning_drmad.drmad.replay.recording import Recording
from lightning_drmad.fit.loaders import Draws, example_indices
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.fit.sandbox import Sandbox


class StepReplay:
    """Runs recorded training steps again in a sandbox, at whatever weights the model holds.

    It implements the reverse pass's `Replay` protocol. Call `batch` to select a recorded batch, and then `loss`.
    """

    def __init__(self, sandbox: Sandbox, recording: Recording) -> None:
        self.sandbox, self._recording, self._fit = sandbox, recording, sandbox.fit
        self.mixed_precision = sandbox.fit.mixed_precision
        self._batch_idx, self._is_first_batch = 0, False
        #: By name, the weights of the examples in the batch that was returned last.
        self.example_weights: dict[str, Tensor] = {}
        self._random: RandomState | None = None
        self._ahead = ReadAhead()

    def batch(self, step: int, position: int) -> Any:
        """Return batch number `position` of a step, and restore the attributes, counters and random state it met."""
        recording, fit = self._recording, self._fit
        record = recording.tape.batches[step][position]
        self.sandbox.state.trim()
        recording.attributes.write(record.attributes)
        fit.set_progress(Progress(record.epoch, record.batch_idx + 1, record.global_step))
        self._batch_idx, self._is_first_batch = record.batch_idx, step == position == 0
        if record.source is None or record.draws is None:
            batch = copy_of_batch(record.stored, to=fit.device)
        else:
            try:
                batch = record.source.read(record.draws, self._ahead.read)
            except Exception as error:
                raise DrMADError(
                    f"The batch of step {step} could not be read again ({error!r}). "
                    "Pass DrMAD(store_batches=True) to keep the batches instead."
                ) from error
            if record.random_before_transfer is not None:
                record.random_before_transfer.restore(fit.device)
            batch = self.sandbox.steps.transfer(batch)
        effects = recording.weights.effects
        self.example_weights = effects.declared.example_weights(effects.values, example_indices(record.draws))
        self._random = record.random_before_step
        self._rewind_randomness()
        return batch

    def place(self, step: int, position: int) -> tuple[Draws | None, int]:
        """A recorded batch's draws, which say what examples it held, and its index in the epoch."""
        record = self._recording.tape.batches[step][position]
        return record.draws, record.batch_idx

    def _rewind_randomness(self) -> None:
        if self._random is not None:
            self._random.restore(self._fit.device, torch_only=not self._recording.random.draws_outside_torch)

    def loss(self, batch: Any, *, twice_differentiable: bool) -> Tensor:
        """Run the user's `training_step` on the batch that was returned last, and return its loss."""
        with ExitStack() as hooks:
            if not twice_differentiable:
                hooks.enter_context(self._recording.dropout.kernels())
            if self._is_first_batch:
                self._recording.lazy_start.replay(hooks)
            loss = self.sandbox.training_loss(
                batch,
                self._batch_idx,
                self.example_weights,
                twice_differentiable=twice_differentiable,
                rewind=self._rewind_randomness,
            )
        if loss is None or not loss.requires_grad:
            raise _unrepeatable("A replayed training step gave no loss, although it gave one in training.")
        return loss

    def reading_ahead(self, steps: Sequence[int], kept: int) -> AbstractContextManager[None]:
        """A context in which workers prefetch these steps' batches, in order. See `ReadAhead` for `kept`."""
        return shadowed(self, "_ahead", ReadAhead([self._recording.tape.batches[step] for step in steps], kept))

    def batches_per_epoch(self) -> int:
        return len(self._fit.training_loaders()[0])

    def buffers(self) -> list[Tensor | None]:
        return self._recording.buffers.copies()

    def load_buffers(self, buffers: Sequence[Tensor | None]) -> None:
        self._recording.buffers.load(buffers)

    def mismatch(self, step: int, replayed: float, recorded: float) -> DrMADError:
        """The error for a step whose replayed loss differs from the recorded one."""
        return _unrepeatable(
            f"Replaying step {step} gave a loss of {replayed:.8g}, but training recorded {recorded:.8g}."
        )


def _unrepeatable(finding: str) -> DrMADError:
    return DrMADError(
        f"{finding} The step is not repeatable, so its derivative would be wrong. If the dataset or a hook changes "
        "the batch, or draws from a generator of its own, pass DrMAD(store_batches=True). If the model does, use "
        "torch's global generator, carry no tensors from step to step, let hooks set only numbers, flags and "
        "strings (compute a tensor schedule inside the step), and change weights only through the "
        "optimizer. For dropout under torch.compile, set torch._inductor.config.fallback_random = True."
    )
