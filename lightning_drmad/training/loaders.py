"""Notes which examples each training batch held, so that it can be read again and need not be stored."""

from __future__ import annotations

import copy
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, default_collate
from torch.utils.data.dataloader import _DatasetKind

from lightning_drmad.training.randomness import CPU, GENERATORS, RandomState
from lightning_drmad.training.row_order import RowOrder


class Draw(NamedTuple):
    """Enough to read one batch again: what the sampler yielded, and the random state that augmentation began with."""

    indices: Any
    random: RandomState | None
    order: list[int] | None = None  # by row, the position in `indices`, where the collate function changed it

    def rows(self) -> Any:
        """The index of each row's example."""
        return self.indices if self.order is None else [self.indices[position] for position in self.order]


#: One for each training loader; None for a loader that has run out.
Draws = tuple[Draw | None, ...]


def example_indices(draws: Draws | None) -> Sequence[int]:
    """The index of each row's example in the first loader's batch; empty if that is not known."""
    return draws[0].rows() if draws and draws[0] else ()


def is_indexed(loader: object) -> bool:
    """Whether each batch is a function of what the loader's sampler yields."""
    return (
        isinstance(loader, DataLoader)
        and not isinstance(loader.dataset, IterableDataset)
        and type(loader).__iter__ is DataLoader.__iter__
        and type(loader)._get_iterator is DataLoader._get_iterator
        and isinstance(loader._index_sampler, Sized)
        and getattr(loader, "in_order", True)
    )


def altered(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A copy with some attributes replaced. It works for subclasses too, whatever their constructors take."""
    duplicate = copy.copy(loader)
    vars(duplicate).update(attributes, _iterator=None)
    return duplicate


def with_indices(loader: DataLoader, indices: Iterable[Any], **attributes: Any) -> DataLoader:
    """A copy that reads the batches `indices` names."""
    return altered(loader, **{"batch_sampler" if loader._auto_collation else "sampler": indices}, **attributes)


def generators_of(sources: Iterable[Any]) -> list[Any]:
    """The private generators of loaders or DataModules, their samplers and their datasets."""
    found = []
    for source in sources:
        source = source.loader if type(source) is IndexedLoader else source
        attributes = list(getattr(source, "__dict__", {}).items())
        found += [item for _, item in attributes if isinstance(item, GENERATORS)]
        found += generators_of(item for name, item in attributes if name in ("sampler", "dataset"))
    return found


class IndexedLoader:
    """Stands in for a training DataLoader: the same batches from the same random stream, each with a `Draw`."""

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
            sampler = _NotingSampler(self.loader._index_sampler)
            loader = (
                altered(self.loader, collate_fn=RowOrder(self.loader.collate_fn)) if self._finds_order else self.loader
            )
            in_workers = _WorkerRandomness(loader).as_attributes() if loader.num_workers else {}
            vars(self)["_running"] = with_indices(loader, sampler, **in_workers), sampler
        running, sampler = self._running
        return self._with_draws(iter(running), sampler)

    def _with_draws(self, batches: Iterator[Any], sampler: _NotingSampler) -> Iterator[Any]:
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
        """Stop any persistent workers, and return the user's own loader."""
        vars(self)["_running"] = None
        return self.loader

    def read(self, draw: Draw) -> Any:
        return read_again(self.loader, draw, self._device)


def read_again(loader: DataLoader, draw: Draw, device: torch.device = CPU) -> Any:
    if draw.random is not None:
        draw.random.restore(device)
    fetcher = _DatasetKind.create_fetcher(
        _DatasetKind.Map, loader.dataset, loader._auto_collation, loader.collate_fn, loader.drop_last
    )
    return fetcher.fetch(draw.indices.tolist() if isinstance(draw.indices, array) else draw.indices)


class _NotingSampler:
    def __init__(self, sampler: Any) -> None:
        self._sampler = sampler
        self.drawn: deque[tuple[Any, RandomState | None]] = deque()
        self.after_drawing: Callable[[], RandomState | None] | None = None

    def __len__(self) -> int:
        return len(self._sampler)

    def __iter__(self) -> Iterator[Any]:
        # Not a generator itself: some samplers draw their seed as soon as they are asked for an iterator.
        self.drawn = deque()
        return self._noted(iter(self._sampler))

    def _noted(self, draws: Iterator[Any]) -> Iterator[Any]:
        for indices in draws:
            self.drawn.append((_compact(indices), self.after_drawing() if self.after_drawing else None))
            yield indices


def _compact(indices: Any) -> Any:
    if type(indices) is list and indices and isinstance(indices[0], int | np.integer):
        try:
            return array("i", indices)
        except (TypeError, OverflowError):
            pass
    return copy.copy(indices)


class _Sealed:
    """`pin_memory` does not look inside, so it cannot turn the tuples into lists."""

    def __init__(self, content: RandomState) -> None:
        self.content = content


class _WorkerRandomness:
    """Runs in each worker, and sends back with each batch the random state it began with, if it drew from it."""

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
