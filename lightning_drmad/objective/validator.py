"""Opens validation epochs outside Lightning's loop, and restores the model and the random state after each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any, NamedTuple

from lightning_drmad.adapter.steps import validating_by_training_step
from lightning_drmad.adapter.validation import EndHooks, Hooks, as_one_device, lightnings_own_figures, validating
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import copy_of_batch
from lightning_drmad.fit.loaders import generators_of
from lightning_drmad.fit.module_state import ModuleState
from lightning_drmad.fit.randomness import RandomState, preserved_randomness
from lightning_drmad.fit.sandbox import Sandbox
from lightning_drmad.fit.weights import keeping_weights
from lightning_drmad.objective.averaged_copies import Copies, as_their_sources
from lightning_drmad.objective.epoch import Batches, Epoch, ObjectiveSource
from lightning_drmad.objective.monitor import Monitor
from lightning_drmad.objective.shards import joined
from lightning_drmad.objective.validation_data import (
    NONE_HELD_OUT,
    HeldOut,
    Sample,
    ValidationBatch,
    validation_batches,
    validation_loaders,
    with_new_workers,
)

#: A cache of the first validation batches, keyed by the loaders' numbers and the most batches from each.
FirstBatches = dict[tuple[tuple[int, ...], int | None], list[tuple[int, ValidationBatch]]]


class Watched(NamedTuple):
    """One value that validation gives, and how validation is run for it."""

    name: str
    #: −1 if it is to be raised, and otherwise 1.
    sign: float = 1
    #: The averaged copies that compute with their sources' weights.
    copies: Copies = ()
    #: Whether the training step, in evaluation mode, stands in for the validation step.
    by_training_step: bool = False
    #: None until it has been found.
    source: ObjectiveSource | None = None


class Validator:
    """Supplies a fit's validation batches, and opens epochs over them that leave no trace.

    `read` is the cache behind `first_batches`, which validators of one fit may share. With `accepts_swapped_weights`,
    start hooks may swap in other weights, such as averaged ones; otherwise that is an error. Each epoch begins at the
    random state `random`, if one is given.
    """

    def __init__(
        self,
        sandbox: Sandbox,
        watched: Watched,
        read: FirstBatches,
        *,
        accepts_swapped_weights: bool,
        random: RandomState | None,
    ) -> None:
        self.sandbox, self.monitor, self._fit = sandbox, Monitor(watched.name), sandbox.fit
        self.watched = watched
        self._accepts_swapped_weights, self._random = accepts_swapped_weights, random
        self._cache = read
        with preserved_randomness(self._fit.device):
            loaders = validation_loaders(self._fit)
            with preserved_randomness(self._fit.device, generators_of(loaders)):
                self.loaders = [joined(loader, self._fit.ranks) for loader in loaders]

    def generators(self) -> list[Any]:
        """The random generators that belong to the validation loaders."""
        return generators_of(self.loaders)

    def tolerance(self, in_float32: float) -> float:
        """By what share two runs of one validation may differ. Kernels need not repeat, but a mean evens that out."""
        return max(in_float32, self._fit.rounding() / 16)

    def limit(self, most: int | None = None) -> float:
        """The `limit_val_batches` to apply, given that at `most` so many batches are wanted."""
        limit = self._fit.trainer.limit_val_batches or 1.0  # 0 only silences Lightning's loop
        return limit if most is None else min(most, limit) if isinstance(limit, int) else most

    def batches(
        self,
        loaders: Sequence[int],
        *,
        most: int | None = None,
        held_out: HeldOut = NONE_HELD_OUT,
        ranks: Ranks | None = None,
        sample: Sample | None = None,
    ) -> Batches:
        """The batches of these loaders in turn, at `most` so many from each. See `validation_batches` for the rest.

        The first loader draws its seed during this call, because Lightning's does so before any hook runs.
        """

        def of(loader: int) -> Iterator[tuple[int, ValidationBatch]]:
            if sample is None:
                batches = validation_batches(self.loaders[loader], self.limit(most), held_out, ranks or Ranks())
            else:
                batches = sample.batches(loader, self.loaders[loader], self.limit(most), ranks or Ranks())
            return ((loader, batch) for batch in batches if batch.content is not None)

        return chain(of(loaders[0]), chain.from_iterable(map(of, loaders[1:])))

    def first_batches(self, loaders: tuple[int, ...], most: int | None) -> Batches:
        """Copies of each loader's first batches. They are cached, as starting a worker can cost more than a check."""
        if (loaders, most) not in self._cache:
            with preserved_randomness(self._fit.device, self.generators()):
                self._cache[loaders, most] = list(self.batches(loaders, most=most))
        return [(n, batch._replace(content=copy_of_batch(batch.content))) for n, batch in self._cache[loaders, most]]

    @contextmanager
    def _without_trace(self, hooks: Hooks) -> Iterator[None]:
        """A context that restores the model, its gradients, the random state and whatever `hooks` can change."""
        parameters = list(self._fit.module.parameters())
        gradients = [parameter.grad for parameter in parameters]  # a step may call backward, for its inputs' sake
        state = self.sandbox.new_state(parameters if hooks.may_swap_weights() else (), others=hooks.within_reach())
        with preserved_randomness(self._fit.device, self.generators()), ExitStack() as undo:
            try:
                undo.enter_context(as_their_sources(self._fit.module, self.watched.copies))
                if self.watched.by_training_step:
                    undo.enter_context(validating_by_training_step(self._fit, self.monitor.name))
                for parameter in parameters:
                    parameter.grad = None
                if self._random is not None:
                    self._random.restore(self._fit.device)
                yield
            finally:
                undo.close()
                state.restore()
                for parameter, gradient in zip(parameters, gradients):
                    parameter.grad = gradient

    @contextmanager
    def epoch(
        self,
        source: ObjectiveSource,
        batches: Callable[[], Batches],
        statistics: RunningStatistics | None = None,
        *,
        alone: bool = True,
    ) -> Iterator[Epoch]:
        """A context that yields an `Epoch` whose start hooks have run. On leaving, it is closed and undone.

        The epoch builds a graph if it has `statistics`. With `alone`, no metric or log in it waits for another rank.
        """
        hooks, several = Hooks(self._fit, source.ends), len(self.loaders) > 1
        guarded = hooks.may_swap_weights() and not self._accepts_swapped_weights
        with ExitStack() as undo:
            undo.enter_context(self._without_trace(hooks))
            undo.enter_context(validating(self._fit, self.loaders))
            if alone:
                undo.enter_context(as_one_device(self._fit))
            epoch = Epoch(self.sandbox, self.monitor, source, hooks, batches(), statistics, several_loaders=several)
            undo.callback(epoch.close)
            with keeping_weights(self.sandbox.weights.parameters if guarded else []):
                epoch.start()
            yield epoch

    def state(self, source: ObjectiveSource) -> ModuleState:
        """Capture the present state of the model, and of whatever else this source's hooks can change."""
        return self.sandbox.new_state(others=Hooks(self._fit, source.ends).within_reach())

    def lightnings_own_figure(self, source: ObjectiveSource, most: int | None) -> Any:
        """What Lightning's own validation loop logs under the monitored name, on one device; None if nothing."""
        return self.lightnings_own_figures(source.ends, most).get(self.monitor.name)

    def lightnings_own_figures(self, ends: EndHooks, most: int | None = None) -> dict[str, Any]:
        """All that Lightning's own validation loop logs with these end hooks, on one device."""
        hooks, loaders = Hooks(self._fit, ends), [with_new_workers(loader) for loader in self.loaders]
        with self._without_trace(hooks):
            return lightnings_own_figures(self._fit, hooks, loaders, self.limit(most))
