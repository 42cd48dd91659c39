"""Puts together the validation data that the user's own sampler has shared out among the ranks.

The objective then shares it out again, or gives every rank all of it if the monitored value needs that.
"""

from __future__ import annotations

from itertools import islice, zip_longest
from typing import Any

import torch
from torch.utils.data import BatchSampler, DistributedSampler, RandomSampler, SequentialSampler

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import checksums, tensors_in
from lightning_drmad.fit.loaders import index_batches, is_indexed, with_indices


class Joined(list):
    """The indices that the samplers of all the ranks yield, as one sampler."""


_UNSHARED = (SequentialSampler, RandomSampler, Joined)
#: The samplers that are known to cover a dataset, on one rank or over all of them.
WHOLE_SAMPLERS = (*_UNSHARED, DistributedSampler)


def joined(loader: Any, ranks: Ranks) -> Any:
    """`loader`, or if the ranks' copies of it yield different examples, one that yields them all.

    Every rank must call this. Any examples that a sampler repeats or drops are repeated or dropped here too.
    """
    if ranks.size == 1 or not is_indexed(loader) or loader.batch_sampler is None:
        return loader
    sampler = loader.batch_sampler
    is_usual = type(sampler) is BatchSampler
    if is_usual and type(sampler.sampler) in _UNSHARED:
        return loader
    batches = index_batches(loader)
    try:
        own = torch.tensor([int(i) for batch in batches for i in batch], dtype=torch.long), [*map(len, batches)]
    except (TypeError, ValueError):  # its keys are not numbers
        return loader
    shards = [[batch.tolist() for batch in indices.split(sizes)] for indices, sizes in ranks.gather(own)]
    if all(_sorted(shard) == _sorted(shards[0]) for shard in shards):
        shards = shards[:1]
    batches = [batch for in_turn in zip_longest(*shards) for batch in in_turn if batch]
    if is_usual:  # the short batches go last, so that the others keep their rows
        indices = Joined(i for batch in sorted(batches, key=len, reverse=True) for i in batch)
        return with_indices(loader, BatchSampler(indices, sampler.batch_size, drop_last=False))
    return with_indices(loader, batches)


def _sorted(batches: list[list[int]]) -> list[int]:
    return sorted(i for batch in batches for i in batch)


def refuse_unknown_shards(loader: Any, ranks: Ranks, monitor: str) -> None:
    """Raise if a loader that `joined` cannot see into starts with different data on different ranks."""
    if ranks.size > 1 and not is_indexed(loader):
        first = checksums(tensors_in(list(islice(loader, 1))))
        if any(other != first for other in ranks.gather(first)):
            raise DrMADError(
                f"{monitor!r} needs all the validation data at once, but each rank's loader yields its own part, and "
                "has no indices from which to put them together. Validate on a map-style dataset, or monitor a mean."
            )
