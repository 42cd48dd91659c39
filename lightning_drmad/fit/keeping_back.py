"""Divides a training loader in two, for a fit that has no validation loader.

Both parts read the user's own dataset by its own indices, so the weights of examples keep their places.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice
from typing import Any

from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    Sampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
)

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.fit.loaders import is_indexed

_GOLDEN = (math.sqrt(5) - 1) / 2
_SHARED_OPTIONS = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")
_SHARED_OPTIONS += ("prefetch_factor", "persistent_workers")  # type: ignore[assignment]


def is_kept_back(index: int, share: float) -> bool:
    """It depends on the index alone, so every rank and every resumed fit agrees, even if the dataset has grown.

    The golden ratio spreads the choice evenly over data that is sorted, and in step with no short period.
    """
    return (index + 1) * _GOLDEN % 1 < share


def divided(loader: Any, share: float, *, in_ranks: bool) -> tuple[DataLoader, DataLoader]:
    """A loader like the user's that never yields the `share` that is kept back, and a loader of that share."""
    if not (is_indexed(loader) and loader.batch_sampler is not None and hasattr(loader.dataset, "__len__")):
        raise DrMADError(
            "held_out needs one training DataLoader that makes batches from a map-style dataset. Set some data aside "
            "yourself, and pass it to fit as a validation loader."
        )
    back = [index for index in range(len(loader.dataset)) if is_kept_back(index, share)]
    rest = [index for index in range(len(loader.dataset)) if not is_kept_back(index, share)]
    if not (back and rest):
        raise DrMADError(f"held_out={share} of {len(loader.dataset)} examples leaves one part empty. Choose another.")
    batches, options = loader.batch_sampler, {name: getattr(loader, name) for name in _SHARED_OPTIONS}
    if type(batches) is BatchSampler:
        size, sampler = batches.batch_size, _sampler_over(rest, batches.sampler, share, in_ranks=in_ranks)
        train = DataLoader(
            loader.dataset, size, sampler=sampler, drop_last=batches.drop_last, generator=loader.generator, **options
        )
    else:
        size = getattr(batches, "batch_size", None) or max(len(loader.dataset) // len(batches), 1)
        filtered = _Filtered(batches, len(batches), lambda batch: [i for i in batch if not is_kept_back(i, share)])
        train = DataLoader(loader.dataset, batch_sampler=filtered, generator=loader.generator, **options)
    return train, DataLoader(Subset(loader.dataset, back), size, **options)


def _sampler_over(rest: list[int], sampler: Any, share: float, *, in_ranks: bool) -> Any:
    is_shuffle = type(sampler) is RandomSampler and not sampler.replacement and len(sampler) == len(sampler.data_source)
    if type(sampler) is DistributedSampler:
        return _DistributedOver(rest, sampler)
    if type(sampler) is SequentialSampler or (is_shuffle and in_ranks):  # Lightning then shuffles, alike on every rank
        return rest
    if is_shuffle:
        return SubsetRandomSampler(rest, sampler.generator)
    length = max(round(len(sampler) * (1 - share)), 1)
    return _Filtered(sampler, length, lambda index: None if is_kept_back(int(index), share) else index)


class _DistributedOver(DistributedSampler):
    """The user's own `DistributedSampler`, over some of its dataset's indices."""

    def __init__(self, indices: Sequence[int], like: DistributedSampler) -> None:
        super().__init__(indices, like.num_replicas, like.rank, like.shuffle, like.seed, like.drop_last)  # type: ignore[arg-type]
        self._indices = indices

    def __iter__(self) -> Iterator[int]:
        return (self._indices[place] for place in super().__iter__())


class _Filtered(Sampler):
    """What `keep` leaves of another sampler's items, cut or repeated to a `length` that every rank has alike."""

    def __init__(self, sampler: Any, length: int, keep: Callable[[Any], Any]) -> None:
        self._sampler, self._length, self._keep = sampler, length, keep

    def set_epoch(self, epoch: int) -> None:
        for each in (self._sampler, getattr(self._sampler, "sampler", None)):
            if hasattr(each, "set_epoch"):
                each.set_epoch(epoch)  # type: ignore[union-attr]

    @property
    def sampler(self) -> _Filtered:
        return self  # where Lightning looks for `set_epoch` in a batch sampler

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        kept = (item for item in map(self._keep, self._sampler) if item is not None and item != [])
        return islice(cycle(kept), self._length)
