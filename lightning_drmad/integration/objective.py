"""The objective: the monitored value of `validation_step`, averaged as Lightning averages it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities.data import extract_batch_size
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from lightning_drmad.errors import DivergenceError, DrMADError
from lightning_drmad.integration.injection import loss_in
from lightning_drmad.integration.loaders import generators_of
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.randomness import preserved_randomness
from lightning_drmad.integration.rehearsal import Logged, Rehearsal, hook_arguments
from lightning_drmad.integration.tape import copy_of_batch
from lightning_drmad.integration.validation_data import ValidationBatch, validation_batches, validation_loaders
from lightning_drmad.reverse.adjoint import ObjectiveGradient
from lightning_drmad.reverse.derivatives import naming_autograd_failures
from lightning_drmad.reverse.normalisation import RunningStatistics
from lightning_drmad.reverse.vectors import accumulate, copy_of, zeros_for_none

DEFAULT_MONITOR = "val_loss"


class Reading(NamedTuple):
    """One batch's monitored value. `size` is its weight in the mean, or None if the batches are summed."""

    value: Tensor
    size: int | None


class Evaluation(NamedTuple):
    value: float
    held_out_value: float | None
    gradient: ObjectiveGradient


class Objective:
    def __init__(self, rehearsal: Rehearsal, monitor: str, held_out: float) -> None:
        self._rehearsal, self._monitor, self._held_out = rehearsal, monitor, held_out
        self._trainer, self._module, self._ranks = rehearsal.trainer, rehearsal.module, rehearsal.recording.ranks
        self._loaders = validation_loaders(self._trainer)
        self._names_seen: set[str] = set()
        self._batches_seen = 0
        self._sample: tuple[ValidationBatch, int] | None = None

    @contextmanager
    def _validating(self) -> Iterator[None]:
        modes = [(layer, layer.training) for layer in self._module.modules()]
        generators = generators_of(self._loaders)
        with (
            shadowed(self._trainer.state, "stage", RunningStage.VALIDATING),
            preserved_randomness(self._rehearsal.device, generators),
        ):
            try:
                self._module.on_validation_model_eval()
                self._module.on_validation_epoch_start()
                yield
            finally:
                for layer, training in modes:
                    layer.training = training

    def _batches(self) -> Iterator[tuple[ValidationBatch, int]]:
        for index, loader in enumerate(self._loaders):
            for batch in validation_batches(loader, self._trainer.limit_val_batches, self._held_out, self._ranks):
                if batch.content is not None:
                    self._batches_seen += 1
                    yield batch, index

    def sample(self, then: Callable[[Tensor], Any] = Tensor.detach) -> Any:
        """The monitored value of the first batch that has one, passed to `then` while still in eval mode."""
        with self._validating():
            for batch, index in [self._sample] if self._sample else self._batches():
                reading = self._read(batch._replace(content=copy_of_batch(batch.content)), index)
                if reading is not None:
                    self._sample = batch, index
                    return then(reading.value)
        raise self._missing()

    def evaluate(self) -> Evaluation:
        """The objective and its derivatives, at the weights that the model holds."""
        recording = self._rehearsal.recording
        parameters, names = recording.parameters, recording.effects.exposed
        inputs = [*parameters, *(recording.values[name] for name in names)]
        statistics = RunningStatistics(self._module)
        totals = parameters[0].new_zeros(5)  # sum and count for each part, and the batches that are summed
        gradient: list[Tensor | None] | None = None
        with self._validating(), naming_autograd_failures():
            for batch, index in self._batches():
                differentiate = batch.counts and not batch.held_out
                with torch.set_grad_enabled(differentiate), statistics if statistics.matter() else nullcontext():
                    reading = self._read(batch, index)
                if reading is not None and batch.counts:
                    weighted = reading.value * (reading.size or 1)
                    totals[2 * batch.held_out] += weighted.detach()
                    totals[2 * batch.held_out + 1] += reading.size or 1
                    totals[4] += reading.size is None
                    if differentiate:
                        gradient = accumulate(gradient, torch.autograd.grad(weighted, inputs, allow_unused=True))
                self._rehearsal.state.trim()

        gradient = gradient or [None] * len(inputs)
        reached = self._ranks.gather([part is not None for part in gradient])
        derivatives = copy_of(zeros_for_none(gradient, inputs))
        self._ranks.average_([totals, *derivatives, *statistics.derivatives()])
        total, count, held_out_total, held_out_count, summed = totals.tolist()
        if not count:
            raise self._missing()
        if not any(any(flags[: len(parameters)]) for flags in reached):
            raise self._no_graph()
        divisor, held_out_divisor = (1 / self._ranks.size,) * 2 if summed else (count, held_out_count)
        if not math.isfinite(total):
            raise DivergenceError(
                f"The monitored value {self._monitor!r} is not finite ({total}). Lower the learning rate, and check "
                "the validation data for NaN."
            )
        torch._foreach_div_([*derivatives, *statistics.derivatives()], divisor)
        by_values = {
            name: derivatives[position]
            for position, name in enumerate(names, start=len(parameters))
            if any(flags[position] for flags in reached)
        }
        return Evaluation(
            total / divisor,
            held_out_total / held_out_divisor if held_out_count else None,
            ObjectiveGradient(derivatives[: len(parameters)], by_values, statistics),
        )

    def _read(self, batch: ValidationBatch, loader_index: int) -> Reading | None:
        rehearsal, step = self._rehearsal, self._module.validation_step
        content = rehearsal.transfer(batch.content, loader_index)
        arguments = (content, batch.batch_idx)[: hook_arguments(step, "batch_idx")]
        logged: list[Logged] = []
        with shadowed(rehearsal, "logged", logged), rehearsal.precision(autocast=False):
            output = step(*arguments, *([loader_index] if len(self._loaders) > 1 else []))

        self._names_seen |= {entry.name for entry in logged} | set(output if isinstance(output, Mapping) else ())
        name, _, only = self._monitor.partition("/dataloader_idx_")
        if only and only != str(loader_index):
            return None
        entry = next((entry for entry in logged if name in (entry.name, f"{entry.name}_epoch")), None)
        returned = output.get(name) if isinstance(output, Mapping) else None
        if returned is None and (entry is not None or name in (DEFAULT_MONITOR, "loss")):
            returned = loss_in(output)
        value = returned if entry is None else _with_graph(entry.value, returned)
        if value is None or (entry is None and isinstance(value, Tensor) and value.numel() != 1):
            return None
        if torch.is_grad_enabled() and not (isinstance(value, Tensor) and value.requires_grad):
            raise self._no_graph()
        return Reading(torch.as_tensor(value).reshape(()), _weight(entry.options if entry else {}, content))

    def _missing(self) -> DrMADError:
        if not self._batches_seen:
            return DrMADError("There is no validation data: the loader gave no batch. Pass one that does.")
        return DrMADError(
            f"validation_step neither logs nor returns the monitored value {self._monitor!r} as one number (it gives "
            f"{sorted(map(str, self._names_seen)) or 'no named value'}). Set monitor= to the name of a loss that it "
            "logs; a value logged only at the end of the epoch cannot be differentiated."
        )

    def _no_graph(self) -> DrMADError:
        return DrMADError(
            f"The monitored value {self._monitor!r} has no graph that leads to the trained weights, so it has no "
            "gradient. Monitor a differentiable loss, and log the tensor itself: not .item(), .detach(), an accuracy "
            "or a Metric, and not under torch.no_grad()."
        )


def _with_graph(logged: Any, returned: Any) -> Any:
    """For `self.log(name, loss.item()); return loss`, the returned twin of the logged number."""
    if isinstance(logged, Tensor) and logged.requires_grad:
        return logged
    comparable = isinstance(logged, Tensor | float) and isinstance(returned, Tensor) and returned.numel() == 1
    return returned if comparable and float(logged) == float(returned.detach()) else logged


def _weight(options: dict[str, Any], batch: Any) -> int | None:
    reduction = options.get("reduce_fx", "mean")
    reduction = getattr(reduction, "__name__", reduction)
    if reduction == "sum":
        return None
    if reduction not in ("mean", "avg"):
        raise DrMADError(f"The monitored value is reduced by {reduction}. Log it with reduce_fx='mean' or 'sum'.")
    try:
        return options.get("batch_size") or extract_batch_size(batch)
    except MisconfigurationException:
        return 1
