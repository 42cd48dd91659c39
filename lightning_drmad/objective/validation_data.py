"""The validation batches that make up the objective: shared between ranks, sampled, and split for holding out.

Hypergradients are taken on the tuning part of the data. The held-out part is only evaluated, and so shows whether the
hyperparameters overfit.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple, Protocol

import torch
from torch.utils.data import BatchSampler, DataLoader

from lightning_drmad.adapter.fit import Fit, JointLoader
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import copy_of_batch
from lightning_drmad.fit.loaders import altered, is_indexed, with_indices
from lightning_drmad.objective.shards import WHOLE_SAMPLERS, Joined

#: The units in which validation data is held out: single rows, evenly spaced batches, or the last batches.
ROWS, BATCHES, LAST_BATCHES = "rows", "batches", "last batches"
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, keep falling into the gaps that earlier ones left


class ValidationBatch(NamedTuple):
    """One batch as the loader made it, with its index and its part in the objective."""

    content: Any
    batch_idx: int
    held_out: bool
    #: The share of its rows that count: below 1 if it was filled with repeats, 0 if it only keeps ranks in step.
    share: float = 1.0


class HeldOut(NamedTuple):
    """How much of the validation data to keep from every hypergradient."""

    fraction: float
    #: Hold out exactly that fraction of the examples, in batches of any size, as a tuning saved in version 1 needs.
    any_sizes: bool = False
    #: `ROWS`, `BATCHES` or `LAST_BATCHES`. It is None until `with_its_unit` has found which suits the objective.
    unit: str | None = None

    def mask(self, sizes: list[int]) -> list[bool]:
        """For each example, whether it is held out, given the sizes of the loader's batches.

        The choice is random, but the same every time. It takes whole batches' worth if that comes within a third of the
        number wanted.
        """
        count, wanted = sum(sizes), self.fraction * sum(sizes)
        whole = [n * sizes[0] + extra for n in range(len(sizes)) for extra in (0, sizes[-1])]
        nearest = min(whole, key=lambda held: abs(held - wanted))
        held = nearest if abs(nearest - wanted) <= wanted / 3 and not self.any_sizes else round(wanted)
        return _fixed_choice(count, held if held < count else min(round(wanted), count - 1))

    def holds_batch(self, index: int, count: int) -> bool:
        """Whether a whole batch is held out, among `count` batches. A `count` of 0 means that it is not known."""
        too_few = count * self.fraction < 1 and not self.any_sizes
        if self.fraction and count and (too_few or self.unit == LAST_BATCHES):
            return index >= max(1, count - max(1, round(count * self.fraction)))
        return int((index + 1) * self.fraction) > int(index * self.fraction)


NONE_HELD_OUT = HeldOut(0.0)


class Sample(Protocol):
    """A part of the tuning data, for one estimate of the objective."""

    def batches(self, number: int, loader: Any, limit: float, ranks: Ranks) -> Iterator[ValidationBatch]:
        """This rank's batches from the validation loader with this `number`. `limit` is as in `validation_batches`."""


class TuningSample(NamedTuple):
    """About `size` of the examples that are not held out, in the unit that they are held out in.

    Each `turn` takes others, unless their order matters.
    """

    turn: int
    size: int
    held_out: HeldOut

    def batches(self, number: int, loader: Any, limit: float, ranks: Ranks) -> Iterator[ValidationBatch]:
        return validation_batches(loader, limit, self.held_out, ranks, self)


@dataclass
class HeldOutSample:
    """The held-out examples, as if they were the tuning data; or with a `seed`, a bootstrap sample of them.

    Reading it sets `units`, the number of rows or batches that there are to draw from, and how many were `drawn`. Rows
    are drawn until they fill whole batches, since a step may work for no other size.
    """

    held_out: HeldOut
    seed: int | None = None
    units: int = 0
    drawn: int = 0

    def batches(self, number: int, loader: Any, limit: float, ranks: Ranks) -> Iterator[ValidationBatch]:
        return validation_batches(loader, limit, self.held_out, ranks, self)

    def resampled(self, units: list[Any], multiple: int = 1) -> list[Any]:
        self.units, self.drawn = len(units), math.ceil(len(units) / multiple) * multiple
        if self.seed is None or not units:
            return units
        places = torch.randint(len(units), (self.drawn,), generator=torch.Generator().manual_seed(self.seed))
        return [units[place] for place in places.tolist()]

    def of_draws(self, draws: list[_Draw]) -> list[_Draw]:
        held = [draw._replace(held_out=False) for draw in draws if draw.held_out]
        if self.held_out.unit != ROWS or not held:
            return self.resampled(held)
        rows = self.resampled(_examples_of(held), size := len(held[0].indices))
        return held if self.seed is None else [_Draw(part) for part in BatchSampler(rows, size, drop_last=False)]


class _Draw(NamedTuple):
    """The example indices of a batch that has yet to be read. The other fields are as in `ValidationBatch`."""

    indices: list[Any]
    held_out: bool = False
    share: float = 1.0


def validation_loaders(fit: Fit) -> list[Any]:
    """The fit's validation loaders. It raises if one can be read only once."""
    loaders = fit.validation_loaders()
    if any(isinstance(loader, Iterator) for loader in loaders):
        raise DrMADError("The validation data is an iterator, which can be read only once. Pass a DataLoader.")
    return loaders


def _fixed_choice(count: int, chosen: int) -> list[bool]:
    """`count` flags of which `chosen` are set, in random places that are the same every time."""
    return (torch.randperm(count, generator=torch.Generator().manual_seed(0)) < chosen).tolist()


def validation_batches(
    loader: Any, limit: float, held_out: HeldOut, ranks: Ranks, sample: TuningSample | HeldOutSample | None = None
) -> Iterator[ValidationBatch]:
    """This rank's batches from one loader, each marked as held out or not.

    `limit` is the Trainer's `limit_val_batches`. At 0, which only silences Lightning's own loop, all the batches are
    taken. Only a loader with the usual batch sampler can be sampled or regrouped; any other gives its own batches.
    """
    loader, as_it_is = with_new_workers(loader), not held_out.fraction and ranks.size == 1 and sample is None
    if as_it_is or not (is_indexed(loader) and type(loader.batch_sampler) is BatchSampler):
        batches = _own_batches(loader, batch_limit(loader, limit, 1), held_out)
        if isinstance(sample, HeldOutSample):
            held = sample.resampled([batch._replace(held_out=False) for batch in batches if batch.held_out])
            return (batch._replace(content=copy_of_batch(batch.content)) for batch in held)
        return batches
    sampler, size = loader.batch_sampler.sampler, loader.batch_sampler.batch_size
    # A sampler that we do not know may shard already, so every rank then takes all that its own yields.
    whole = type(sampler) in WHOLE_SAMPLERS
    sharers = ranks.size if whole else 1
    if whole and ranks.size > 1 and type(sampler) is not Joined:
        sampler = range(len(loader.dataset))
    batch_sampler = BatchSampler(sampler, size, loader.batch_sampler.drop_last)
    draws = [_Draw(indices) for indices in islice(batch_sampler, batch_limit(batch_sampler, limit, sharers))]
    if held_out.unit in (BATCHES, LAST_BATCHES):
        draws = [draw._replace(held_out=held_out.holds_batch(index, len(draws))) for index, draw in enumerate(draws)]
    elif held_out.fraction and draws:
        draws = _split_held_out(draws, held_out, size, drop_last=loader.batch_sampler.drop_last)
    if isinstance(sample, HeldOutSample):
        draws = sample.of_draws(draws)
    elif sample is not None:
        draws = _sampled([draw for draw in draws if not draw.held_out], sample)
    mine = draws[ranks.rank % sharers :: sharers]
    mine += [draw._replace(share=0) for draw in draws[:1]] * (math.ceil(len(draws) / sharers) - len(mine))
    contents = enumerate(with_indices(loader, [draw.indices for draw in mine]))
    return (ValidationBatch(content, index, mine[index].held_out, mine[index].share) for index, content in contents)


def with_new_workers(loader: Any, *, lasting: bool = False) -> Any:
    """A copy of a `DataLoader` that has workers of its own, since starting the user's would shift their seeds."""
    if isinstance(loader, JointLoader):
        return JointLoader(loader.combined(partial(with_new_workers, lasting=lasting)))
    if isinstance(loader, DataLoader):
        return altered(loader, persistent_workers=lasting and loader.num_workers > 0)
    return loader


def _own_batches(loader: Any, limit: int | None, held_out: HeldOut) -> Iterator[ValidationBatch]:
    """The loader's own batches, of which whole ones are held out."""
    known = is_indexed(loader) or (isinstance(loader, Sized) and not isinstance(loader, DataLoader))
    count = min(len(loader), limit or len(loader)) if known else 0
    if limit and is_indexed(loader) and loader.num_workers:  # or every worker would start, and read ahead in vain
        loader = with_indices(loader, _First(loader._index_sampler, limit), num_workers=min(limit, loader.num_workers))
    contents = enumerate(islice(loader, limit))
    return (ValidationBatch(content, index, held_out.holds_batch(index, count)) for index, content in contents)


@dataclass
class _First:
    """The first `limit` items of a sampler."""

    sampler: Iterable[Any]
    limit: int

    def __iter__(self) -> Iterator[Any]:
        return islice(self.sampler, self.limit)


def _split_held_out(draws: list[_Draw], held_out: HeldOut, size: int, *, drop_last: bool) -> list[_Draw]:
    """Regroup the examples into tuning batches, followed by held-out batches.

    Unless `held_out.any_sizes`, a short batch is filled with repeats up to one of the loader's own sizes, since a step
    may work for no others.
    """
    examples, sizes = [example for draw in draws for example in draw.indices], [len(draw.indices) for draw in draws]
    distinct = sorted(set(examples))
    is_held = dict(zip(distinct, held_out.mask(sizes if len(distinct) == len(examples) else [1] * len(distinct))))
    parts = {held: [example for example in examples if is_held[example] == held] for held in (False, True)}
    if held_out.any_sizes:
        whole_only = drop_last and len(parts[False]) >= size
        return [_Draw(draw, held) for held, part in parts.items() for draw in BatchSampler(part, size, whole_only)]
    parted = []
    for held, part in parts.items():
        for indices in BatchSampler(part, size, drop_last=False):
            fitting = min(own for own in {*sizes} if own >= len(indices))
            parted.append(_Draw(list(islice(cycle(indices), fitting)), held, len(indices) / fitting))
    return parted


def _examples_of(draws: list[_Draw]) -> list[Any]:
    return [example for draw in draws for example in draw.indices[: round(draw.share * len(draw.indices))]]


def _sampled(draws: list[_Draw], sample: TuningSample) -> list[_Draw]:
    """The sample's batches. They take examples from all over the set, which may be sorted by class or time."""
    examples = _examples_of(draws)
    size = len(draws[0].indices) if draws else 1
    count = math.ceil(sample.size / size) * size
    if count >= len(examples):
        return draws
    if sample.held_out.unit in (BATCHES, LAST_BATCHES):
        in_order = sample.held_out.unit == LAST_BATCHES
        return [draws[place] for place in sampled_places(len(draws), count // size, sample.turn, in_order=in_order)]
    order = torch.randperm(len(examples), generator=torch.Generator().manual_seed(0))
    places = order[(sample.turn * count + torch.arange(count)) % len(examples)]
    return [_Draw([examples[place] for place in batch]) for batch in places.view(-1, size).tolist()]


def sampled_places(count: int, size: int, turn: int, *, in_order: bool) -> list[int]:
    """The places of `size` out of `count` batches: the first ones, or evenly spaced ones that each `turn` shifts."""
    shift = turn * _GOLDEN % 1
    return [place if in_order else int((place + shift) * count / size) for place in range(size)]


def batch_limit(batches: Any, limit: float, sharers: int) -> int | None:
    """The number of batches that `limit` allows the `sharers` ranks together; None for all."""
    if isinstance(limit, int):
        return limit * sharers or None
    return None if limit in (0.0, 1.0) else max(1, int(len(batches) * limit))
