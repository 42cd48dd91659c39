"""Samples of the validation data that consist of whole batches, as the user's loader makes them.

Regrouping rows would silently change the objective of a model that pairs neighbouring rows, contrasts the rows of a
batch, or carries state from one batch to the next.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import BatchSampler

from lightning_drmad.base.errors import is_no_answer
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import copy_of_batch, tensors_in
from lightning_drmad.fit.loaders import is_indexed, with_indices
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.objective.epoch import Batches
from lightning_drmad.objective.shards import WHOLE_SAMPLERS
from lightning_drmad.objective.validation_data import ValidationBatch, batch_limit, sampled_places, with_new_workers
from lightning_drmad.objective.validation_objective import Objective

_SAME_VALUE = 1e-5
_BATCHES_IF_UNEVEN = 16
_UNEVEN = 20.0  # the squared difference of two batches' means over its variance. By chance it is about 1


class BatchReader:
    """Reads chosen batches of a fit's validation loaders. It keeps its own workers, and starts them only once."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, list[Any]]] = {}
        self._counts: dict[int, int] = {}

    def forget(self) -> None:
        """Stop the workers, and take up the loaders anew at the next read."""
        self._copies.clear()
        self._counts.clear()

    def count(self, number: int, loader: Any, limit: float, ranks: Ranks) -> int:
        """How many batches the loader has within `limit`. One that does not know is read once."""
        if number not in self._counts:
            batches = loader._index_sampler if is_indexed(loader) else self._copy(number, loader)[0]
            most = batch_limit(batches, limit, ranks.size if _is_shared(loader) else 1)
            self._counts[number] = sum(1 for _ in islice(batches, most))
        return self._counts[number]

    def read(self, number: int, loader: Any, positions: Sequence[int]) -> Iterator[Any]:
        """The batches at these positions, which must not fall."""
        own_copy, chosen = self._copy(number, loader)
        wanted = range(max(positions, default=-1) + 1)
        if not is_indexed(loader):
            return (batch for place, batch in zip(wanted, own_copy) for _ in range(positions.count(place)))
        index_batches = list(islice(loader._index_sampler, len(wanted)))
        chosen[:] = [index_batches[position] for position in positions]
        return iter(own_copy)

    def _copy(self, number: int, loader: Any) -> tuple[Any, list[Any]]:
        """A copy of the loader with persistent workers. If it is indexed, it reads the batches named in the list."""
        if number not in self._copies:
            chosen: list[Any] = []
            own_copy = with_new_workers(loader, lasting=True)
            self._copies[number] = with_indices(own_copy, chosen) if is_indexed(loader) else own_copy, chosen
        return self._copies[number]


class BatchSample(NamedTuple):
    """`size` whole batches of each loader, over all the ranks.

    They are evenly spaced, since the data may be sorted, and each `turn` takes others. If `in_order`, they are the
    first ones, and every rank takes them all. They are chosen `among` a slice of the loader's batches, and only a
    `part` of the choice is read.
    """

    reader: BatchReader
    turn: int
    size: int
    in_order: bool
    part: slice = slice(None)
    among: slice = slice(None)

    def batches(self, number: int, loader: Any, limit: float, ranks: Ranks) -> Iterator[ValidationBatch]:
        every = range(self.reader.count(number, loader, limit, ranks))[self.among]
        places = sampled_places(len(every), min(self.size, len(every)), self.turn, in_order=self.in_order)
        positions = [every[place] for place in places[self.part]]
        sharers = ranks.size if _is_shared(loader) and not self.in_order else 1
        mine = positions[ranks.rank % sharers :: sharers]
        # A rank that is one batch short repeats one with no share, since a step may wait for the other ranks.
        padded = mine + positions[-1:] * (math.ceil(len(positions) / sharers) - len(mine))
        contents = enumerate(self.reader.read(number, loader, padded))
        return (ValidationBatch(content, padded[i], False, float(i < len(mine))) for i, content in contents)


class ValidationTraits(NamedTuple):
    """What decides how the validation data may be sampled."""

    #: The batches of all the loaders that give the objective, and the number of those loaders.
    batches: int
    loaders: int
    #: The rows of a typical batch.
    rows: float
    #: The fewest batches that stand for a loader. It is more for data that is sorted, and for some metrics.
    fewest: int
    #: Whether a batch's value depends on its place among the others. None until `order_matters` has been asked.
    ordered: bool | None = None


def traits_of(objective: Objective, reader: BatchReader) -> ValidationTraits:
    """Count the batches, and compare the first loader's first, middle and last. It runs no validation step."""
    validator, source = objective.validator, objective.source
    fit, number = validator.sandbox.fit, source.loaders[0]
    with preserved_randomness(fit.device, validator.generators()):
        counts = [reader.count(n, validator.loaders[n], validator.limit(), fit.ranks) for n in source.loaders]
        first, *others = reader.read(number, validator.loaders[number], sorted({0, counts[0] // 2, counts[0] - 1}))
    is_uneven = any(_differ(first, other) for other in others)
    fewest = max(source.sample_size or sum(counts), _BATCHES_IF_UNEVEN * is_uneven)
    sizes = [validator.sandbox.steps.batch_size(batch) for batch in (first, *others)]
    rows = sizes[0] + (sizes[-1] - sizes[0]) / counts[0]  # the last batch is often short
    return ValidationTraits(sum(counts), len(counts), rows, fewest)


def order_matters(objective: Objective, reader: BatchReader) -> bool:
    """Whether a sample must be the first batches in order, as for a model that carries state between them.

    The value of the first batches in order has been checked against Lightning's figure. Here the first two are taken
    the other way round, which must give the same value.
    """
    validator, number = objective.validator, objective.source.loaders[0]
    with preserved_randomness(validator.sandbox.fit.device, validator.generators()):
        if reader.count(number, validator.loaders[number], validator.limit(), validator.sandbox.fit.ranks) < 2:
            return False
        first_two = list(reader.read(number, validator.loaders[number], [0, 1]))

    def in_this_order(*positions: int) -> Batches:
        for position in positions:
            torch.manual_seed(position)  # so that a step that draws random numbers draws the same in either order
            yield number, ValidationBatch(copy_of_batch(first_two[position]), position, False)

    try:
        usual, swapped, second = (
            objective.value_of(partial(in_this_order, *order)) for order in ((0, 1), (1, 0), (1,))
        )
    except Exception as error:  # the second batch needs what the first leaves behind
        if is_no_answer(error):
            raise
        return True
    return (
        usual is None
        or swapped is None
        or second is None
        or not math.isclose(usual, swapped, rel_tol=validator.tolerance(_SAME_VALUE))
    )


def _differ(first: Any, second: Any) -> bool:
    """Whether any tensor's rows have another mean in one batch than in the other, by far more than chance."""
    for pair in zip(_row_means(first), _row_means(second)):
        variance = sum(means.var() / len(means) for means in pair)
        if (pair[0].mean() - pair[1].mean()).square() > _UNEVEN * variance + 1e-12:
            return True
    return False


def _row_means(batch: Any) -> list[Tensor]:
    usable = (x for x in tensors_in(batch) if x.ndim and len(x) > 1 and x.numel() and not x.is_complex())
    return [x.detach().cpu().reshape(len(x), -1).double().mean(1) for x in usable]


def _is_shared(loader: Any) -> bool:
    """Whether the ranks can share out the loader's batches."""
    batches = loader.batch_sampler if is_indexed(loader) else None
    return type(batches) is BatchSampler and type(batches.sampler) in WHOLE_SAMPLERS
