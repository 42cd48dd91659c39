"""Samples from one half of the validation data, so that what is learned on it can be judged on the other."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch

from lightning_drmad.base.ranks import Ranks
from lightning_drmad.fit.loaders import with_indices
from lightning_drmad.objective.sampling import BatchReader
from lightning_drmad.objective.validation_data import ValidationBatch, batch_limit


class Halves:
    """Splits each validation loader in two, by rows if they may be regrouped, and otherwise by whole batches.

    `rows` is the size of a regrouped batch, or None for whole batches.
    """

    def __init__(self, reader: BatchReader, rows: int | None) -> None:
        self._reader, self._rows = reader, rows
        self._shuffled: dict[int, list[Any]] = {}

    def units(self, number: int, loader: Any, limit: float, ranks: Ranks) -> list[Any]:
        """A loader's example indices, or else its batches' positions, in a fixed random order."""
        if number not in self._shuffled:
            if self._rows:
                batches = islice(loader.batch_sampler, batch_limit(loader.batch_sampler, limit, ranks.size))
                units = sorted({index for batch in batches for index in batch})
            else:
                units = list(range(self._reader.count(number, loader, limit, ranks)))
            order = torch.randperm(len(units), generator=torch.Generator().manual_seed(0)).tolist()
            self._shuffled[number] = [units[place] for place in order]
        return self._shuffled[number]

    def read(self, sample: HalfSample, number: int, loader: Any, limit: float, ranks: Ranks) -> Iterator[Any]:
        """This rank's batches of the sample. If the half is too small, it starts again from its beginning."""
        units = self.units(number, loader, limit, ranks)
        half, size = units[sample.half :: 2] or units, self._rows or 1
        firsts = [((sample.turn + n) * ranks.size + ranks.rank) * size for n in range(sample.count)]
        chosen = [[half[(first + n) % len(half)] for n in range(size)] for first in firsts]
        if self._rows:  # a batch at a time is not worth starting workers for
            return iter(with_indices(loader, chosen, num_workers=0, prefetch_factor=None, timeout=0))
        return self._reader.read(number, loader, sorted(position for (position,) in chosen))


class HalfSample(NamedTuple):
    """`count` batches for each rank from one half, 0 or 1, starting with its batch number `turn`."""

    halves: Halves
    half: int
    turn: int
    count: int  # type: ignore[assignment]

    def batches(self, number: int, loader: Any, limit: float, ranks: Ranks) -> Iterator[ValidationBatch]:
        contents = self.halves.read(self, number, loader, limit, ranks)
        return (ValidationBatch(content, index, False) for index, content in enumerate(contents))
