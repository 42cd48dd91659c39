"""Records which examples each training batch held, so that it can be read again and need not be stored.

`IndexedLoader` wraps a DataLoader and makes a `Draw` for each batch, and `read_again` turns a `Draw` back into the
batch. The module also has helpers that copy and inspect DataLoaders.
"""

from __future__ import annotations

import copy
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, default_collate
from torch.utils.data.dataloader import _DatasetKind

from lightning_drmad.adapter.fit import JointLoader
from lightning_drmad.fit.randomness import CPU, GENERATORS, RandomState
from lightning_drmad.fit.row_order import RowOrder


class Draw(NamedTuple):
    """The record of one batch, which is enough to read it again.

    `indices` is what the sampler yielded. `random` is the random state at which loading began, or None if loading used
    no random numbers or they were not recorded.
    """

    indices: Any
    random: RandomState | None
    order: list[int] | None = None  # each row's position in `indices`, if the collate function reordered them

    def rows(self) -> Any:
        """The dataset index of the example in each row of the batch."""
        return self.indices if self.order is None else [self.indices[position] for position in self.order]


#: One for each training loader; None for a loader that has run out.
Draws = tuple[Draw | None, ...]


def example_indices(draws: Draws | None) -> Sequence[int]:
    """The dataset index of each row's example in the first loader's batch; empty if that is not known."""
    return draws[0].rows() if draws and draws[0] else ()


def is_indexed(loader: object) -> bool:
    """Whether this is an ordinary map-style DataLoader, whose batches can be read again from their indices."""
    return (
        isinstance(loader, DataLoader)
        and not isinstance(loader.dataset, IterableDataset)
        and type(loader).__iter__ is DataLoader.__iter__
        and type(loader)._get_iterator is DataLoader._get_iterator
        and isinstance(loader._index_sampler, Sized)
        and getattr(loader, "in_order", True)
    )


def altered(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A copy of a DataLoader with some attributes replaced.

    It works for subclasses too, whatever their constructors take.
    """
    duplicate = copy.copy(loader)
    vars(duplicate).update(attributes, _iterator=None)
    return duplicate


def with_indices(loader: DataLoader, indices: Iterable[Any], **attributes: Any) -> DataLoader:
    """A copy of a DataLoader that reads one batch for each item of `indices`, in place of using its sampler."""
    return altered(loader, **{"batch_sampler" if loader._auto_collation else "sampler": indices}, **attributes)


def index_batches(loader: Any) -> list[Any]:
    """The indices of each batch of one epoch. They come from a copy of the sampler, which may count its epochs."""
    batches = copy.copy(loader._index_sampler)
    if type(batches) is BatchSampler:
        batches.sampler = copy.copy(batches.sampler)
    return [_compact(indices) for indices in batches]


def as_sampled(batches: list[Any]) -> list[Any]:
    """These `index_batches`, as the sampler gave them."""
    return [indices.tolist() if isinstance(indices, array) else indices for indices in batches]


def read_with_draws(loader: IndexedLoader, batches: list[Any]) -> Iterator[tuple[Any, Draw]]:
    """Reads these index batches through a copy of a training loader, and gives each with its draw."""
    chosen = with_indices(loader.loader, as_sampled(batches), persistent_workers=False)
    own = IndexedLoader(chosen, CPU, lambda: None, finds_order=True)
    return ((batch, own.draw) for batch in own)


def generators_of(sources: Iterable[Any]) -> list[Any]:
    """The random generators that these loaders or DataModules, their samplers and their datasets hold as attributes."""
    found = []
    for source in sources:
        source = source.loader if type(source) is IndexedLoader else source
        if isinstance(source, JointLoader):
            found += generators_of(source.members)
        attributes = list(getattr(source, "__dict__", {}).items())
        found += [item for _, item in attributes if isinstance(item, GENERATORS)]
        found += generators_of(item for name, item in attributes if name in ("sampler", "dataset"))
    return found


class IndexedLoader:
    """A stand-in for a training DataLoader that records a `Draw` for each batch.

    It yields the same batches and uses the same random numbers as the loader, and forwards attributes to it.
    `latest_random` returns the present random state, as the same object for as long as that state is unchanged. With
    `finds_order`, it also detects a collate function that reorders the examples.
    """

    def __init__(
        self,
        loader: DataLoader,
        device: torch.device,
        latest_random: Callable[[], RandomState | None],
        *,
        finds_order: bool,
    ) -> None:
        finds_order &= loader._auto_collation and loader.collate_fn is not default_collate
        vars(self).update(
            loader=loader,
            draw=None,
            _device=device,
            _latest_random=latest_random,
            _running=None,
            _finds_order=finds_order,
        )

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.loader)  # users' hooks may ask whether trainer.train_dataloader is a DataLoader

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("loader"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.loader, name, value)

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        # The copy is made late, because Lightning sets worker_init_fn after it hands over the loader.
        if self._running is None or not self.loader.persistent_workers:
            sampler = _RecordingSampler(self.loader._index_sampler)
            loader = (
                altered(self.loader, collate_fn=RowOrder(self.loader.collate_fn)) if self._finds_order else self.loader
            )
            in_workers = _WorkerRandomness(loader).as_attributes() if loader.num_workers else {}
            vars(self)["_running"] = with_indices(loader, sampler, **in_workers), sampler
        running, sampler = self._running
        return self._with_draws(iter(running), sampler)

    def _with_draws(self, batches: Iterator[Any], sampler: _RecordingSampler) -> Iterator[Any]:
        in_workers = self.loader.num_workers > 0
        while True:
            sampler.after_drawing = None if in_workers else self._latest_random
            try:
                batch = next(batches)
            except StopIteration:
                return
            indices, random = sampler.drawn.popleft()
            if in_workers:
                batch, state = batch
                random = state and state.content
            batch, order = batch if self._finds_order else (batch, None)
            after = self._latest_random()
            vars(self)["draw"] = Draw(indices, None if after is None or after is random else random, order)
            yield batch

    def take_draw(self) -> Draw | None:
        """The latest batch's draw, or None if this loader gave nothing since the last call."""
        draw, vars(self)["draw"] = self.draw, None
        return draw

    def release(self) -> DataLoader:
        """Stops any persistent workers, and returns the user's own loader."""
        vars(self)["_running"] = None
        return self.loader

    def read(self, draw: Draw) -> Any:
        """Reads a recorded batch again, as `read_again` does."""
        return read_again(self.loader, draw, self._device)


def read_again(loader: DataLoader, draw: Draw, device: torch.device = CPU) -> Any:
    """Reads the batch that `draw` records, in this process.

    If the draw has a random state, the global generators are set to it and are not put back.
    """
    if draw.random is not None:
        draw.random.restore(device)
    fetcher = _DatasetKind.create_fetcher(
        _DatasetKind.Map, loader.dataset, loader._auto_collation, loader.collate_fn, loader.drop_last
    )
    return fetcher.fetch(draw.indices.tolist() if isinstance(draw.indices, array) else draw.indices)


class _RecordingSampler:
    """Wraps a sampler, and queues in `drawn` each item that it yields, with what `after_drawing` returns then."""

    def __init__(self, sampler: Any) -> None:
        self._sampler = sampler
        self.drawn: deque[tuple[Any, RandomState | None]] = deque()
        self.after_drawing: Callable[[], RandomState | None] | None = None

    def __len__(self) -> int:
        return len(self._sampler)

    def __iter__(self) -> Iterator[Any]:
        # Not a generator itself: some samplers draw their seed as soon as they are asked for an iterator.
        self.drawn = deque()
        return self._recorded(iter(self._sampler))

    def _recorded(self, draws: Iterator[Any]) -> Iterator[Any]:
        for indices in draws:
            self.drawn.append((_compact(indices), self.after_drawing() if self.after_drawing else None))
            yield indices


def _compact(indices: Any) -> Any:
    """A copy of a batch's indices, as an array of 32-bit integers where they fit one."""
    if type(indices) is list and indices and isinstance(indices[0], int | np.integer):
        try:
            return array("i", indices)
        except (TypeError, OverflowError):
            pass
    return copy.copy(indices)


class _Sealed:
    """Carries a random state out of a worker, hidden from `pin_memory`, which would turn its tuples into lists."""

    def __init__(self, content: RandomState) -> None:
        self.content = content


class _WorkerRandomness:
    """Wraps a loader's `collate_fn` and `worker_init_fn`, to record the random state inside each worker.

    Each batch comes back with the state at which it began, or with None if it used no random numbers.
    """

    def __init__(self, loader: DataLoader) -> None:
        self._collate, self._initialise = loader.collate_fn, loader.worker_init_fn
        self._state: RandomState | None = None

    def as_attributes(self) -> dict[str, Any]:
        return {"collate_fn": self.collate, "worker_init_fn": self.initialise}

    def initialise(self, worker: int) -> None:
        if self._initialise is not None:
            self._initialise(worker)
        self._state = RandomState.now()

    def collate(self, examples: Any) -> tuple[Any, _Sealed | None]:
        batch = self._collate(examples)
        before, self._state = self._state, RandomState.now(previous=self._state)
        return batch, None if self._state is before or before is None else _Sealed(before)
