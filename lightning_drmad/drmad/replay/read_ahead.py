"""Reads recorded batches again in worker processes, ahead of the reverse pass's need for them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from lightning_drmad.base.tensors import copy_of_batch
from lightning_drmad.drmad.replay.tape import Batch
from lightning_drmad.fit.loaders import Draw, IndexedLoader, altered, read_again

_WORKER_SETTINGS = ("num_workers", "worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout")


class _RecordedBatches(Dataset):
    """A dataset whose items are whole batches, one for each recorded draw."""

    def __init__(self, loader: DataLoader, draws: list[Draw]) -> None:
        self._loader, self._draws = loader, draws

    def __getitem__(self, place: int) -> Any:
        return read_again(self._loader, self._draws[place])

    def __len__(self) -> int:
        return len(self._draws)


def _as_it_is(batch: Any) -> Any:
    return batch


class _Queue:
    """One loader's recorded batches, read in order by workers that start on the first request.

    The latest `kept` batches can be asked for again.
    """

    def __init__(self, loader: DataLoader, draws: list[Draw], kept: int) -> None:
        self._loader, self._draws, self._most_kept = loader, draws, kept
        self._places = {id(draw): place for place, draw in enumerate(draws)}
        self._batches: Iterator[Any] | None = None
        self._kept: dict[int, Any] = {}
        self._taken = 0

    def holds(self, draw: Draw) -> bool:
        """Whether this draw's batch is still kept, or is among the next few to be read."""
        place = self._places.get(id(draw), -1)
        return place in self._kept or self._taken <= place < self._taken + self._most_kept

    def get(self, draw: Draw) -> Any:
        if self._batches is None:
            settings = {name: getattr(self._loader, name) for name in _WORKER_SETTINGS}
            settings["num_workers"] = min(settings["num_workers"], len(self._draws))
            rows = _RecordedBatches(altered(self._loader), self._draws)
            self._batches = iter(DataLoader(rows, None, collate_fn=_as_it_is, generator=torch.Generator(), **settings))
        while self._taken <= self._places[id(draw)]:
            self._kept[self._taken] = copy_of_batch(next(self._batches))  # out of shared memory, which is scarce
            self._kept.pop(self._taken - self._most_kept, None)
            self._taken += 1
        if self._taken == len(self._draws):
            self._batches = iter(())  # stops the workers
        return copy_of_batch(self._kept[self._places[id(draw)]])


class ReadAhead:
    """Prefetches recorded batches, for each training loader that has workers.

    `windows` has each step's batches, in the order in which the steps will be needed. Those of the latest `kept` steps
    can be asked for again. The workers stop after the last batch, or when this object is dropped.
    """

    def __init__(self, windows: Sequence[Sequence[Batch]] = (), kept: int = 0) -> None:
        by_loader: dict[int, tuple[IndexedLoader, list[Draw]]] = {}
        for batch in (batch for window in windows for batch in window if batch.source and batch.draws):
            for loader, draw in zip(batch.source.loaders, batch.draws):  # type: ignore[union-attr, arg-type]
                if draw is not None and loader.num_workers:
                    by_loader.setdefault(id(loader), (loader, []))[1].append(draw)
        kept *= max(map(len, windows), default=0)
        self._queues = {key: _Queue(loader.loader, draws, kept) for key, (loader, draws) in by_loader.items()}

    def read(self, loader: IndexedLoader, draw: Draw) -> Any:
        """The batch of one draw. It is read on the spot if it is out of turn or the loader has no workers."""
        queue = self._queues.get(id(loader))
        return queue.get(draw) if queue and queue.holds(draw) else loader.read(draw)
