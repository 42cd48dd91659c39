"""The training batches of a trial. Every trial of a search gets the same ones, and training itself loses none."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle, islice
from typing import Any

import torch
from torch.utils._pytree import tree_unflatten

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.steps import Steps
from lightning_drmad.base.tensors import copy_of_batch
from lightning_drmad.fit.loaders import (
    Draw,
    IndexedLoader,
    as_sampled,
    index_batches,
    is_indexed,
    read_with_draws,
    with_indices,
)
from lightning_drmad.fit.randomness import CPU
from lightning_drmad.hypergrad.recent import Batch

_MOST_KEPT = 64  # batches of a stream. A longer trial repeats them


class TrialBatches:
    """Reads batches through copies of the training loaders.

    A stream cannot be read twice. So with one, this keeps copies of the batches that training is given, and a trial has
    to wait for those.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._kept: list[Batch] = []

    def _can_read(self) -> bool:
        loaders = self._fit.training_loaders()
        return all(type(loader) is IndexedLoader or is_indexed(loader) for loader in loaders)

    def keep_if_needed(self, batch: Batch, count: int) -> None:
        if not self.are_ready(count):
            self._kept.append(batch._replace(content=copy_of_batch(batch.content, to=CPU)))

    def are_ready(self, count: int) -> bool:
        return self._can_read() or len(self._kept) >= min(count, _MOST_KEPT)

    def forget(self) -> None:
        self._kept = []

    def read(self, count: int) -> Iterator[Batch]:
        """So many batches on the device. Call it in a pause, which makes the same random draws each time."""
        if not self._can_read():
            for batch in islice(cycle(self._kept), count):
                yield batch._replace(content=copy_of_batch(batch.content, to=self._fit.device))
            return
        steps, nesting = Steps(self._fit), self._fit.batch_nesting()
        readers = [_read(loader, count) for loader in self._fit.training_loaders()]
        for place, members in enumerate(zip(*readers)):
            contents, draws = zip(*members)
            yield Batch(steps.transfer(tree_unflatten(contents, nesting)), None if None in draws else draws, place)


def _read(loader: Any, count: int) -> Iterator[tuple[Any, Draw | None]]:
    """`count` batches from all over an epoch, since the data may be sorted. A short epoch is drawn again."""
    indices: list[Any] = []
    while len(indices) < count:
        epoch = index_batches(loader)
        order = torch.randperm(len(epoch), generator=torch.Generator().manual_seed(len(indices)))
        indices += [epoch[place] for place in order[: count - len(indices)].tolist()]
    if type(loader) is IndexedLoader:
        return read_with_draws(loader, indices)
    return ((batch, None) for batch in with_indices(loader, as_sampled(indices), persistent_workers=False))
