"""Runs one validation epoch as Lightning would, but with an autograd graph.

`ObjectiveSource` says where in that epoch the monitored value appears, and `Epoch` calls the hooks and steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_drmad.adapter.validation import EndHooks, Hooks
from lightning_drmad.autodiff.force_graph import AllowNumpy, ForceGraph
from lightning_drmad.autodiff.fused_kernels import PLAIN_RNNS, Replacing
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.fit.sandbox import Logged, Sandbox
from lightning_drmad.objective.monitor import Monitor, Reading
from lightning_drmad.objective.validation_data import ValidationBatch

#: Each batch with the number of its loader.
Batches = Iterable[tuple[int, ValidationBatch]]


class ObjectiveSource(NamedTuple):
    """Where a model's monitored value comes from, and how validation must be run to get it.

    Attributes:
        found_in: "steps" if the batches log it, "end" if the end of the epoch does, "output" if the steps return it.
        ends: Whose end-of-batch and end-of-epoch hooks must run.
        gathered: Whether all the batches are needed before any can be differentiated, as for a metric or a maximum.
        loaders: The numbers of the validation loaders that contribute.
        sample_size: How many batches from a loader's start are enough to give a value; None if that takes all.
        follows: Whether detached values keep their graph. It is False if validation fails when they do.
        weighs_batches: Whether a mean over batches weighs each by its size.
        is_logged: Whether Lightning's validation logs it. With "output", True means that the two were seen to agree.
        has_graph: Whether it can be differentiated by the trained weights.
    """

    found_in: Literal["steps", "end", "output"] = "steps"
    ends: EndHooks = EndHooks.PAIRED
    gathered: bool = False
    loaders: tuple[int, ...] = (0,)
    sample_size: int | None = 1
    follows: bool = True
    weighs_batches: bool = True
    is_logged: bool = True
    has_graph: bool = True


class Epoch:
    """One validation epoch in progress. Get one from `Validator.epoch`, which starts and closes it.

    Either call `step` for each of `batches`, or call `total` once. Without `statistics`, which follows the running
    statistics of layers such as BatchNorm, it builds no graph.
    """

    def __init__(
        self,
        sandbox: Sandbox,
        monitor: Monitor,
        source: ObjectiveSource,
        hooks: Hooks,
        batches: Batches,
        statistics: RunningStatistics | None,
        *,
        several_loaders: bool,
    ) -> None:
        self._sandbox, self._monitor, self._source, self._hooks = sandbox, monitor, source, hooks
        self.batches, self._statistics, self._several_loaders = batches, statistics, several_loaders
        self._force_graph, self._ended = ForceGraph(PLAIN_RNNS, sandbox.saved_copies()), False
        #: What an end hook raised. It matters only if the monitored value is then missing.
        self.failure: Exception | None = None

    @property
    def saved_bytes(self) -> int:
        """The size of the tensors that this epoch's graphs have saved for the backward pass."""
        return self._force_graph.copies.size

    @contextmanager
    def _user_code(self, with_graph: bool = True) -> Iterator[list[Logged]]:
        """A context for running the user's code, with or without a graph. It yields the list of what gets logged."""
        self._force_graph.read_out.clear()
        with ExitStack() as undo:
            if not with_graph or self._statistics is None:
                managers: list = [torch.no_grad(), AllowNumpy()]
            else:
                managers = [self._sandbox.untrained_as_constants()]
                managers += [self._statistics] * self._statistics.matter()
                unforced = [torch.enable_grad(), self._force_graph.copies, Replacing(PLAIN_RNNS), AllowNumpy()]
                managers += [self._force_graph.running()] if self._source.follows else unforced
            for manager in managers:
                undo.enter_context(manager)
            yield undo.enter_context(self._sandbox.listening())

    def _call_end_hook(self, hook: str, *arguments: object) -> None:
        """Call an end hook. The first error is kept in `failure` rather than raised."""
        try:
            self._hooks.call(hook, *arguments)
        except Exception as error:
            self.failure = self.failure or error

    def start(self) -> None:
        """Put the model in evaluation mode, and run validation's start hooks."""
        with self._user_code():
            self._sandbox.module.on_validation_model_eval()
            self._hooks.call("on_validation_start")
            self._hooks.call("on_validation_epoch_start")

    def step(self, loader: int, batch: ValidationBatch, *, with_graph: bool = True) -> Reading | None:
        """Validate one batch. Return what it logs under the monitored name, or else what it returns, or None."""
        steps, monitor = self._sandbox.steps, self._monitor
        content = steps.transfer(batch.content, loader)
        self._force_graph.copies.start_graph()
        arguments = (content, batch.batch_idx, *[loader] * self._several_loaders)
        with self._user_code(with_graph) as logged:
            self._hooks.call("on_validation_batch_start", *arguments)
            with self._sandbox.precision():
                output = steps.validation_output(*arguments)
            self._call_end_hook("on_validation_batch_end", output, *arguments)
        if not monitor.counts(loader):
            return None
        size = partial(steps.batch_size, content) if self._source.weighs_batches else lambda: 1
        candidates = [*monitor.returned_candidates(output), *self._force_graph.read_out]
        return monitor.in_log(logged, candidates, size) or monitor.in_output(output, size)

    def end(self, *, with_graph: bool = True) -> Reading | None:
        """Run the end-of-epoch hooks, unless they have run. Return what they log under the monitored name, or None."""
        if self._ended:
            return None
        self._ended, parameters = True, self._sandbox.weights.parameters
        # A hook may swap averaged weights out again, while the graph still needs them.
        swapped = [p.detach().clone() for p in parameters] if with_graph and self._hooks.may_swap_weights() else []
        with self._user_code(with_graph) as logged:
            self._call_end_hook("on_validation_epoch_end")
        for parameter, held in zip(parameters, swapped):
            parameter.detach().copy_(held)
        return self._monitor.in_log(logged, self._force_graph.read_out)

    def close(self) -> None:
        """Run the hooks that end validation, without a graph."""
        self.end(with_graph=False)
        with self._user_code(with_graph=False):
            self._call_end_hook("on_validation_end")

    def total(self, before_batch: Callable[[int | None], None] = lambda _: None) -> Tensor | None:
        """Validate all the batches, and return their monitored value as one graph; None if they give none.

        `before_batch` is called with each batch's number before its step, and with None after the last.
        """
        source, readings, number = self._source, [], None
        for number, (loader, batch) in enumerate(self.batches):
            before_batch(number)
            if counted(reading := self.step(loader, batch), source) and loader in source.loaders:
                readings.append((reading, batch.share))
        before_batch(None)
        if source.found_in == "end" and number is not None:
            readings = [(reading, 1.0)] if (reading := self.end()) else []
            if not readings and self.failure is not None:
                raise DrMADError(
                    f"A hook at the end of validation failed before it logged {self._monitor.name!r}: "
                    f"{self.failure!r}. Log that value first, or from validation_step."
                ) from self.failure
        return self._reduced(readings) if readings else None

    def _reduced(self, readings: list) -> Tensor:
        """Combine `(reading, share)` pairs into one value, by the reduction with which the first was logged."""
        reduction = readings[0][0].reduction
        if reduction == "metric":
            metrics: dict[int, Metric] = {id(reading.value): reading.value for reading, _ in readings}
            with self._user_code():
                return torch.stack([metric.compute().reshape(()) for metric in metrics.values()]).mean()
        values = torch.stack([reading.value.to(self._sandbox.fit.device) for reading, _ in readings])
        if reduction in ("max", "min"):
            return getattr(values, reduction)()
        weights = [share * reading.size for reading, share in readings]
        total = (values * values.new_tensor(weights, dtype=torch.result_type(values, 1.0))).sum()
        return total if reduction == "sum" else total / sum(weights)


def counted(reading: Reading | None, source: ObjectiveSource) -> bool:
    """Whether a batch's reading is part of the objective. A returned number never stands in for a logged one."""
    return (
        reading is not None
        and (reading.origin == "logged") == (source.found_in == "steps")
        and source.found_in != "end"
    )
