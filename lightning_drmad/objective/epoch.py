"""One run through validation as Lightning would make it, but with a graph."""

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
from lightning_drmad.errors import DrMADError
from lightning_drmad.objective.monitor import Monitor, Reading
from lightning_drmad.objective.validation_data import ValidationBatch
from lightning_drmad.training.sandbox import Logged, Sandbox

#: Each batch with the number of its loader.
Batches = Iterable[tuple[int, ValidationBatch]]


class ObjectiveSource(NamedTuple):
    """Where a model's monitored value comes from, and what it takes to get it."""

    found_in: Literal["steps", "end", "output"] = "steps"
    ends: EndHooks = EndHooks.PAIRED
    #: It is not a sum over batches, so all of them are needed before any can be differentiated.
    gathered: bool = False
    loaders: tuple[int, ...] = (0,)
    #: The batches that give a value, counted from the first loader's start; None if that takes all.
    sample_size: int | None = 1
    #: False if validation fails when its detached values keep their graph.
    follows: bool = True
    weighs_batches: bool = True
    #: Whether Lightning's validation logs it. If so, and the source is "output", the two were seen to agree.
    is_logged: bool = True


class Epoch:
    """Get one from a `Validator`."""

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
        """Without `statistics`, it builds no graph."""
        self._sandbox, self._monitor, self._objective_source, self._hooks = sandbox, monitor, source, hooks
        self.batches, self._statistics, self._several_loaders = batches, statistics, several_loaders
        self._following, self._ended = ForceGraph(PLAIN_RNNS), False
        #: What an end hook raised. It matters only if the monitored value is then missing.
        self.failure: Exception | None = None

    @property
    def saved_bytes(self) -> int:
        return self._following.copies.size

    @contextmanager
    def _watching(self, with_graph: bool = True) -> Iterator[list[Logged]]:
        self._following.read_out.clear()
        with ExitStack() as undo:
            if not with_graph or self._statistics is None:
                managers: list = [torch.no_grad(), AllowNumpy()]
            else:
                managers = [self._sandbox.untrained_as_constants()]
                managers += [self._statistics] * self._statistics.matter()
                plainly = [torch.enable_grad(), self._following.copies, Replacing(PLAIN_RNNS), AllowNumpy()]
                managers += [self._following.running()] if self._objective_source.follows else plainly
            for manager in managers:
                undo.enter_context(manager)
            yield undo.enter_context(self._sandbox.listening())

    def _ending(self, hook: str, *arguments: object) -> None:
        try:
            self._hooks.call(hook, *arguments)
        except Exception as error:
            self.failure = self.failure or error

    def start(self) -> None:
        with self._watching():
            self._sandbox.module.on_validation_model_eval()
            self._hooks.call("on_validation_start")
            self._hooks.call("on_validation_epoch_start")

    def step(self, loader: int, batch: ValidationBatch, *, with_graph: bool = True) -> Reading | None:
        """What the batch logs under the monitored name, or else returns."""
        steps, monitor = self._sandbox.steps, self._monitor
        content = steps.transfer(batch.content, loader)
        arguments = (content, batch.batch_idx, *[loader] * self._several_loaders)
        with self._watching(with_graph) as logged:
            self._hooks.call("on_validation_batch_start", *arguments)
            with steps.precision(autocast=False):
                output = steps.validation_output(*arguments)
            self._ending("on_validation_batch_end", output, *arguments)
        if not monitor.counts(loader):
            return None
        size = partial(steps.batch_size, content) if self._objective_source.weighs_batches else lambda: 1
        candidates = [*monitor.returned_candidates(output), *self._following.read_out]
        return monitor.in_log(logged, candidates, size) or monitor.in_output(output, size)

    def end(self, *, with_graph: bool = True) -> Reading | None:
        """What the end of the epoch logs under the monitored name."""
        if self._ended:
            return None
        self._ended, parameters = True, self._sandbox.weights.parameters
        # A hook may swap averaged weights out again, while the graph still needs them.
        swapped = [p.detach().clone() for p in parameters] if with_graph and self._hooks.may_swap_weights() else []
        with self._watching(with_graph) as logged:
            self._ending("on_validation_epoch_end")
        for parameter, held in zip(parameters, swapped):
            parameter.detach().copy_(held)
        return self._monitor.in_log(logged, self._following.read_out)

    def close(self) -> None:
        self.end(with_graph=False)
        with self._watching(with_graph=False):
            self._ending("on_validation_end")

    def total(self, before_batch: Callable[[int | None], None] = lambda _: None) -> Tensor | None:
        """The monitored value of all the batches, as one graph. `before_batch` gets each one's number, then None."""
        source, readings, number = self._objective_source, [], None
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
        reduction = readings[0][0].reduction
        if reduction == "metric":
            metrics: dict[int, Metric] = {id(reading.value): reading.value for reading, _ in readings}
            with self._watching():
                return torch.stack([metric.compute().reshape(()) for metric in metrics.values()]).mean()
        values = torch.stack([reading.value.to(self._sandbox.fit.device) for reading, _ in readings])
        if reduction in ("max", "min"):
            return getattr(values, reduction)()
        weights = [share * reading.size for reading, share in readings]
        total = (values * values.new_tensor(weights, dtype=torch.result_type(values, 1.0))).sum()
        return total if reduction == "sum" else total / sum(weights)


def counted(reading: Reading | None, source: ObjectiveSource) -> bool:
    """Where a name is logged, no returned number stands in for it."""
    return (
        reading is not None
        and (reading.origin == "logged") == (source.found_in == "steps")
        and source.found_in != "end"
    )
