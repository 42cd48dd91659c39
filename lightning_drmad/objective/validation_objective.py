"""The objective: the value that validation logs or returns under the monitored name, and its gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from lightning_drmad.adapter.validation import EndHooks
from lightning_drmad.autodiff.derivatives import ObjectiveGradient, naming_autograd_failures
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.autodiff.stop_gradient import total_derivative
from lightning_drmad.base.errors import DivergenceError
from lightning_drmad.base.tensors import accumulate, copy_of, zeros_for_none
from lightning_drmad.fit.module_state import LeftoverGraphs
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.fit.sandbox import Sandbox
from lightning_drmad.objective.epoch import Batches, counted
from lightning_drmad.objective.gathering import CarriesState, batch_derivative, gathered_gradient
from lightning_drmad.objective.validation_data import NONE_HELD_OUT, HeldOut, HeldOutSample, Sample
from lightning_drmad.objective.validator import FirstBatches, Validator, Watched


class Evaluation(NamedTuple):
    """The objective on the tuning data and on any held-out data, and the gradient of the former."""

    value: float
    held_out_value: float | None
    gradient: ObjectiveGradient


class _Sums(NamedTuple):
    """One rank's totals and gradient, before they are combined across ranks and divided by the count."""

    #: This rank's sum and count for the tuning part, the same for the held-out part, and its count of summed batches.
    totals: Tensor
    gradient: list[Tensor | None]


class Objective:
    """The monitored value as a differentiable function of the weights that the model holds.

    `evaluate` and `value` cover the validation data, and every rank must call them together. The methods whose names
    start with `sample` normally read only the first batch or so, which is cheap enough for checks.

    `watched` comes from `choose`. `read` may come from an earlier objective of the same fit, to save reading the first
    batches again. See `Validator` for `accepts_swapped_weights` and `random`.
    """

    def __init__(
        self,
        sandbox: Sandbox,
        watched: Watched,
        *,
        held_out: HeldOut = NONE_HELD_OUT,
        accepts_swapped_weights: bool = False,
        random: RandomState | None = None,
        read: FirstBatches | None = None,
    ) -> None:
        self._sandbox, self._module, self._ranks, self.held_out = sandbox, sandbox.module, sandbox.fit.ranks, held_out
        read = {} if read is None else read
        self.validator = Validator(
            sandbox, watched, read, accepts_swapped_weights=accepts_swapped_weights, random=random
        )
        assert watched.source is not None
        self._monitor, self.source, self.sign = self.validator.monitor, watched.source, watched.sign
        #: Whether `evaluate` sees the very batches that Lightning does.
        self.is_whole = not held_out.fraction and self._ranks.size == 1

    def _total(self, batches: Callable[[], Batches], then: Callable[[Tensor], Any], *, with_graph: bool) -> Any:
        """Validate `batches` as one epoch, and return `then` of their value; None if they give none."""
        statistics = RunningStatistics(self._module) if with_graph else None
        with self.validator.epoch(self.source, batches, statistics) as epoch:
            return None if (total := epoch.total()) is None else then(total)

    def sample(self, then: Callable[[Tensor], Any] = Tensor.detach, *, with_graph: bool = False) -> Any:
        """The monitored value of the first batch or so, passed to `then` while validation is still open."""
        batches = self.validator.first_batches(self.source.loaders, self.source.sample_size)
        if (found := self._total(lambda: batches, then, with_graph=with_graph)) is None:
            raise self._monitor.missing()
        return found

    def sample_gradient(self, inputs: list[Tensor]) -> list[Tensor | None]:
        """The derivatives of `sample` by `inputs`; None for an input on which it does not depend."""
        return self.sample_and_gradient(inputs)[1]

    def sample_and_gradient(self, inputs: list[Tensor]) -> tuple[Tensor, list[Tensor | None]]:
        """The results of `sample` and `sample_gradient`, from one run."""
        return self.sample(lambda value: (value.detach().clone(), total_derivative(value, inputs)), with_graph=True)

    def value_of(self, batches: Callable[[], Batches]) -> float | None:
        """The monitored value of these batches on one device, or None if they give none."""
        return self._total(batches, float, with_graph=False)

    def whole_value(self, most: int | None = None) -> float | None:
        """The value as Lightning would log it on one device: nothing held out, and at `most` so many batches each."""
        return self._total(partial(self.validator.batches, self.source.loaders, most=most), float, with_graph=False)

    def metrics(self, *, every_hook: bool) -> dict[str, float]:
        """What validation logs on all its data. Without `every_hook`, only the end hooks that this value needs run."""
        return self.validator.lightnings_own_figures(EndHooks.ALL if every_hook else self.source.ends)

    def value(self, sample: Sample | None = None) -> float:
        """The objective on the tuning data or a `sample` of it, without its gradient."""
        totals, _ = self._sums([], None, sample)
        self._ranks.average_([totals])
        total, count, _, _, summed = totals.tolist()
        if not count:
            raise self._monitor.missing()
        return total * self._ranks.size if summed else total / count

    def evaluate(self, sample: Sample | None = None) -> Evaluation:
        """The objective and its derivatives by the weights, the hyperparameters and the running statistics.

        With a `sample`, only that part of the tuning data is read, where the loaders and the monitored value allow it.
        """
        weights, statistics = self._sandbox.weights, RunningStatistics(self._module)
        parameters, names = weights.parameters, list(weights.effects.in_loss)
        inputs = [*parameters, *weights.effects.in_loss.values(), *statistics.leaves()]
        sums: list[Tensor] = []

        def of_scaled(factor: float) -> list[Tensor | None]:
            totals, gradient = self._sums(inputs, statistics, sample, factor)
            sums.append(totals)
            return gradient

        gradient, totals = self._sandbox.new_loss_scale().derivatives(of_scaled), sums[-1]
        reached = [any(flags) for flags in zip(*self._ranks.gather([part is not None for part in gradient]))]
        derivatives = copy_of(zeros_for_none(gradient, inputs))
        del gradient
        self._ranks.average_([totals, *derivatives])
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

        torch._foreach_div_(derivatives, divisor(count))
        for total_by_statistic, part in zip(statistics.derivatives(), derivatives[len(parameters) + len(names) :]):
            total_by_statistic.copy_(part)
        by_values = {name: derivatives[i] for i, name in enumerate(names, start=len(parameters)) if reached[i]}
        flat = tuple(i for i in range(len(parameters)) if reached[i] and not derivatives[i].any())
        return Evaluation(
            total / divisor(count),
            held_out_total / divisor(held_out_count) if held_out_count else None,
            ObjectiveGradient(derivatives[: len(parameters)], by_values, statistics, flat),
        )

    def _sums(
        self, inputs: list[Tensor], statistics: RunningStatistics | None, sample: Sample | None, scale: float = 1.0
    ) -> _Sums:
        """The sums, with the gradient of `scale` times the value."""
        method = self._gathered if self.source.gathered else self._batch_by_batch
        with naming_autograd_failures():
            try:
                return method(inputs, statistics, sample, scale, whole_graphs=False)
            except CarriesState:
                return method(inputs, statistics, sample, scale, whole_graphs=True)

    def _batch_by_batch(
        self,
        inputs: list[Tensor],
        statistics: RunningStatistics | None,
        sample: Sample | None,
        scale: float,
        *,
        whole_graphs: bool,
    ) -> _Sums:
        """The sums for a mean or sum over batches. Ranks share the batches, and differentiate each in turn."""
        source, totals = self.source, self._sandbox.weights.parameters[0].new_zeros(5)
        gradient: list[Tensor | None] = [None] * len(inputs)
        carried = torch.zeros((), requires_grad=True)
        batches = partial(
            self.validator.batches, source.loaders, held_out=self.held_out, ranks=self._ranks, sample=sample
        )
        with self.validator.epoch(source, batches, statistics, alone=False) as epoch:
            leftovers = LeftoverGraphs(self.validator.state(source), carried) if inputs and not whole_graphs else None
            for loader, batch in epoch.batches:
                # The backward pass of `all_gather` waits for every rank, so each runs it even for a batch of no weight.
                differentiate = bool(inputs) and (self._ranks.size > 1 or (batch.share > 0 and not batch.held_out))
                reading = epoch.step(loader, batch, with_graph=differentiate)
                if reading is not None and counted(reading, source):
                    weight = batch.share * reading.size
                    weighted = cast(Tensor, reading.value).to(totals.dtype) * weight
                    if batch.share:
                        totals[2 * batch.held_out] += weighted.detach()
                        totals[2 * batch.held_out + 1] += weight
                        totals[4] += reading.reduction == "sum"
                    if differentiate and not weighted.requires_grad:
                        raise self._monitor.no_graph()
                    if differentiate:
                        size = 1 if scale == 1 else reading.size  # the scale suits a mean, and not a sum
                        found = batch_derivative(weighted * (scale / size * (not batch.held_out)), inputs, carried)
                        gradient = accumulate(gradient, [x if x is None or size == 1 else x * size for x in found])
                        del found
                    del weighted
                del reading
                if leftovers is not None and differentiate:
                    leftovers.cut()
        return _Sums(totals, gradient)

    def _gathered(
        self,
        inputs: list[Tensor],
        statistics: RunningStatistics | None,
        sample: Sample | None,
        scale: float,
        *,
        whole_graphs: bool,
    ) -> _Sums:
        """The sums for a value that needs all its batches at once.

        Every rank takes all the batches, and the held-out ones are an epoch of their own.
        """
        sample = sample if self.source.sample_size or isinstance(sample, HeldOutSample) else None

        def part(held_out: bool) -> Batches:
            batches = self.validator.batches(self.source.loaders, held_out=self.held_out, sample=sample)
            return ((loader, batch) for loader, batch in batches if batch.held_out == held_out)

        gradient: list[Tensor | None] = []
        held = None
        if inputs:
            open_epoch = partial(self.validator.epoch, self.source, partial(part, False), statistics)
            new_state = partial(self.validator.state, self.source)
            value, gradient = gathered_gradient(
                self._module, open_epoch, new_state, inputs, scale, whole_graphs=whole_graphs
            )
        else:
            value = self._total(partial(part, False), Tensor.detach, with_graph=False)
        if self.held_out.fraction and sample is None:
            held = self._total(partial(part, True), Tensor.detach, with_graph=False)
        numbers = [number for found in (value, held) for number in ((0, 0) if found is None else (float(found), 1))]
        return _Sums(self._sandbox.weights.parameters[0].new_tensor([*numbers, 0]), gradient)
