"""The objective: the monitored value of `validation_step`, averaged as Lightning averages it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.errors import DivergenceError, DrMADError
from lightning_drmad.record.tape import copy_of_batch
from lightning_drmad.record.weight_guard import unchanged
from lightning_drmad.replay.module_state import ModuleState
from lightning_drmad.replay.monitoring import Monitor, Reading
from lightning_drmad.replay.sandbox import Sandbox
from lightning_drmad.replay.validation_data import (
    NONE_HELD_OUT,
    HeldOut,
    Sample,
    ValidationBatch,
    validation_batches,
    validation_loaders,
)
from lightning_drmad.reverse.derivatives import naming_autograd_failures
from lightning_drmad.reverse.method import ObjectiveGradient
from lightning_drmad.reverse.normalisation import RunningStatistics
from lightning_drmad.reverse.vectors import accumulate, copy_of, zeros_for_none
from lightning_drmad.training.loaders import generators_of
from lightning_drmad.training.randomness import RandomState, preserved_randomness


class Evaluation(NamedTuple):
    value: float
    held_out_value: float | None
    #: Over both parts, as Lightning would log it; None if validation is random or has repeats, and cannot be compared.
    whole_value: float | None
    gradient: ObjectiveGradient


class Objective:
    """With `accepts_swapped_weights`, start hooks may swap in averaged weights; the gradient is taken there."""

    def __init__(
        self,
        sandbox: Sandbox,
        monitor: str,
        *,
        held_out: HeldOut = NONE_HELD_OUT,
        accepts_swapped_weights: bool = False,
    ) -> None:
        self._sandbox, self._held_out, self._accepts_swapped_weights = sandbox, held_out, accepts_swapped_weights
        self._fit, self._module, self._ranks = sandbox.fit, sandbox.module, sandbox.fit.ranks
        with preserved_randomness(self._fit.device):
            self._loaders = validation_loaders(self._fit)
        self._monitor = Monitor(sandbox, monitor, several_loaders=len(self._loaders) > 1)

    @contextmanager
    def _validating(self) -> Iterator[ModuleState]:
        """As inside Lightning's validation loop. What it yields trims the model back to the start of that loop."""
        steps = self._sandbox.steps
        may_swap = steps.has_validation_start_hooks()
        with ExitStack() as undo:
            kept = self._module.parameters() if may_swap and self._accepts_swapped_weights else ()
            undo.callback(ModuleState(self._module, kept).restore)
            undo.enter_context(preserved_randomness(self._fit.device, generators_of(self._loaders)))
            guarded = may_swap and not self._accepts_swapped_weights
            with unchanged(self._sandbox.weights.parameters if guarded else []):
                undo.enter_context(steps.validating(self._loaders))
            yield ModuleState(self._module)

    def _batches(self, loader: int, sample: Sample | None = None) -> Iterator[ValidationBatch]:
        limit = self._fit.trainer.limit_val_batches
        batches = validation_batches(self._loaders[loader], limit, self._held_out, self._ranks, sample)
        return (batch for batch in batches if batch.content is not None)

    def _read(self, batch: ValidationBatch, loader: int) -> Reading | None:
        return self._monitor.read(batch.content, batch.batch_idx, loader)

    @cached_property
    def _first_batches(self) -> dict[int, ValidationBatch]:
        """For each loader that counts, its first batch with a monitored value.

        Where any loader logs that name, one that only returns a loss is other data, perhaps the test set.
        """
        found: dict[int, tuple[ValidationBatch, bool]] = {}
        any_batch = False
        with self._validating():
            for loader in range(len(self._loaders)):
                for batch in self._batches(loader):
                    any_batch = True
                    if reading := self._read(batch._replace(content=copy_of_batch(batch.content)), loader):
                        found[loader] = batch, reading.named
                        break
        if not any_batch:
            raise DrMADError("There is no validation data: the loader gave no batch. Pass one that does.")
        if not found:
            raise self._monitor.missing()
        any_named = any(named for _, named in found.values())
        return {loader: batch for loader, (batch, named) in found.items() if named == any_named}

    def sample(self, then: Callable[[Tensor], Any] = Tensor.detach) -> Any:
        """The monitored value of one batch, passed to `then` while still in eval mode."""
        loader, batch = next(iter(self._first_batches.items()))
        with self._validating():
            reading = self._read(batch._replace(content=copy_of_batch(batch.content)), loader)
            if reading is None:
                raise self._monitor.missing()
            return then(reading.value)

    def value(self) -> float:
        """The objective alone."""
        totals, _, _ = self._sum_over_batches([], RunningStatistics(self._module), None)
        self._ranks.average_([totals])
        total, count, _, _, summed = totals.tolist()
        if not count:
            raise self._monitor.missing()
        return total * self._ranks.size if summed else total / count

    def evaluate(self, sample: Sample | None = None) -> Evaluation:
        """The objective and its derivatives, at the weights that the model holds."""
        weights, statistics = self._sandbox.weights, RunningStatistics(self._module)
        parameters, names = weights.parameters, weights.effects.exposed
        inputs = [*parameters, *(weights.effects.values[name] for name in names)]
        totals, gradient, inexact = self._sum_over_batches(inputs, statistics, sample)

        reached = [any(flags) for flags in zip(*self._ranks.gather([part is not None for part in gradient]))]
        derivatives = copy_of(zeros_for_none(gradient, inputs))
        self._ranks.average_([totals, *derivatives, *statistics.derivatives()])
        total, count, held_out_total, held_out_count, summed = totals.tolist()
        if not count:
            raise self._monitor.missing()
        if not any(reached[: len(parameters)]):
            raise self._monitor.no_graph()
        if not math.isfinite(total):
            raise DivergenceError(
                f"The monitored value {self._monitor.name!r} is not finite ({total}). Lower the learning rate, and "
                "check the validation data for NaN."
            )

        def divisor(examples: float) -> float:
            return 1 / self._ranks.size if summed else examples

        torch._foreach_div_([*derivatives, *statistics.derivatives()], divisor(count))
        by_values = {name: derivatives[i] for i, name in enumerate(names, start=len(parameters)) if reached[i]}
        return Evaluation(
            total / divisor(count),
            held_out_total / divisor(held_out_count) if held_out_count else None,
            None if inexact else (total + held_out_total) / divisor(count + held_out_count),
            ObjectiveGradient(derivatives[: len(parameters)], by_values, statistics),
        )

    def _sum_over_batches(
        self, inputs: list[Tensor], statistics: RunningStatistics, sample: Sample | None
    ) -> tuple[Tensor, list[Tensor | None], bool]:
        """This rank's sum and count for each part and its count of summed batches; the gradient; any inexactness."""
        totals = self._sandbox.weights.parameters[0].new_zeros(5)
        gradient: list[Tensor | None] = [None] * len(inputs)
        loaders = list(self._first_batches) if len(self._loaders) > 1 else [0]
        random, inexact = None, False
        with self._validating() as state, naming_autograd_failures():
            for loader, batch in ((index, each) for index in loaders for each in self._batches(index, sample)):
                random = random or RandomState.now(self._fit.device)
                differentiate = bool(inputs) and batch.share > 0 and not batch.held_out
                with torch.set_grad_enabled(differentiate), statistics if statistics.matter() else nullcontext():
                    reading = self._read(batch, loader)
                if reading is not None and batch.share:
                    weight = batch.share * (reading.size or 1)
                    weighted = reading.value * weight
                    totals[2 * batch.held_out] += weighted.detach()
                    totals[2 * batch.held_out + 1] += weight
                    inexact |= batch.share < 1
                    totals[4] += reading.size is None
                    if differentiate:  # a start hook may have built a graph that all the batches share
                        more = torch.autograd.grad(weighted, inputs, allow_unused=True, retain_graph=True)
                        gradient = accumulate(gradient, more)
                    del weighted, reading
                state.trim()
            return totals, gradient, inexact or random != RandomState.now(self._fit.device)
