"""The validation batches that make up the objective, shared between ranks and split for holding out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, RandomSampler, SequentialSampler

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.errors import DrMADError
from lightning_drmad.ranks import Ranks
from lightning_drmad.training.loaders import altered, is_indexed, with_indices


class ValidationBatch(NamedTuple):
    content: Any
    batch_idx: int
    held_out: bool
    counts: bool = True  # False for the repeats that keep ranks in step


class Sample(NamedTuple):
    """The `number`-th part, of about `size` examples, of an endless shuffled round of the validation set."""

    number: int
    size: int


def validation_loaders(fit: Fit) -> list[Any]:
    loaders = fit.validation_loaders()
    if any(isinstance(loader, Iterator) for loader in loaders):
        raise DrMADError("The validation data is an iterator, which can be read only once. Pass a DataLoader.")
    return loaders


def held_out_mask(count: int, fraction: float) -> list[bool]:
    """Which of `count` examples are held out: the same at every meta-step, and never all of them."""
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    return (order < min(round(fraction * count), count - 1)).tolist()


def validation_batches(
    loader: Any, limit: float, held_out: float, ranks: Ranks, sample: Sample | None = None
) -> Iterator[ValidationBatch]:
    """This rank's batches. `limit` is the Trainer's limit_val_batches; at 0, which only silences its loop, all.

    Only a loader with the usual batch sampler can be sampled; any other is read whole.
    """
    if isinstance(loader, DataLoader):
        loader = altered(loader, persistent_workers=False)  # starting the user's own would shift their seeds
    if not (is_indexed(loader) and type(loader.batch_sampler) is BatchSampler):
        for index, content in enumerate(islice(loader, _batch_limit(loader, limit, 1))):
            yield ValidationBatch(content, index, int((index + 1) * held_out) > int(index * held_out))
        return

    sampler, size = loader.batch_sampler.sampler, loader.batch_sampler.batch_size
    # A sampler that we do not know may shard already, so every rank then takes all that its own yields.
    whole = type(sampler) in (SequentialSampler, RandomSampler, DistributedSampler)
    sharers = ranks.size if whole else 1
    if whole and ranks.size > 1:
        sampler = range(len(loader.dataset))
    batch_sampler = BatchSampler(sampler, size, loader.batch_sampler.drop_last)
    draws = [(draw, False) for draw in islice(batch_sampler, _batch_limit(batch_sampler, limit, sharers))]
    if held_out:
        examples = [example for draw, _ in draws for example in draw]
        distinct = sorted(set(examples))
        is_held = dict(zip(distinct, held_out_mask(len(distinct), held_out)))
        parts = {held: [example for example in examples if is_held[example] == held] for held in (False, True)}
        # A step that asks for whole batches only may need them, but must not be left with none.
        whole_only = loader.batch_sampler.drop_last and len(parts[False]) >= size
        draws = [(draw, held) for held, part in parts.items() for draw in BatchSampler(part, size, whole_only)]
    elif sample is not None:
        draws = [(draw, False) for draw in _sampled([draw for draw, _ in draws], size, sample)]
    mine = draws[ranks.rank % sharers :: sharers]
    padded = mine + draws[:1] * (math.ceil(len(draws) / sharers) - len(mine))
    for index, content in enumerate(with_indices(loader, [draw for draw, _ in padded])):
        yield ValidationBatch(content, index, padded[index][1], index < len(mine))


def _sampled(draws: list[list[Any]], batch_size: int, sample: Sample) -> list[list[Any]]:
    """Whole batches of examples from all over the set, which may be sorted by class or time."""
    examples, batches = [example for draw in draws for example in draw], math.ceil(sample.size / batch_size)
    if batches * batch_size >= len(examples):
        return draws
    order = torch.randperm(len(examples), generator=torch.Generator().manual_seed(0))
    first = sample.number * batches * batch_size
    places = order[(first + torch.arange(batches * batch_size)) % len(examples)]
    return [[examples[place] for place in batch] for batch in places.view(batches, batch_size).tolist()]


def _batch_limit(batches: Any, limit: float, sharers: int) -> int | None:
    if isinstance(limit, int):
        return limit * sharers or None
    return None if limit in (0.0, 1.0) else max(1, int(len(batches) * limit))
