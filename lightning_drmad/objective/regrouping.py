"""Finds out whether validation rows may be held out one by one, or only as the whole batches that the loader makes.

Single rows give a fairer split of a small or sorted set. But they have to be put into new batches, which changes the
objective of a model that pairs neighbouring rows, contrasts the rows of a batch, or carries state between batches.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch.utils.data import BatchSampler

from lightning_drmad.base.errors import is_no_answer
from lightning_drmad.fit.loaders import altered, is_indexed, with_indices
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.objective.epoch import Batches
from lightning_drmad.objective.sampling import BatchReader, order_matters
from lightning_drmad.objective.validation_data import BATCHES, LAST_BATCHES, ROWS, HeldOut, ValidationBatch
from lightning_drmad.objective.validation_objective import Objective

_SAME_VALUE = 1e-4


def with_its_unit(objective: Objective) -> HeldOut:
    """The objective's held-out part, with its unit settled. Every rank must call this, on a trained model."""
    held_out, ranks = objective.held_out, objective.validator.sandbox.fit.ranks
    if held_out.unit is not None or not held_out.fraction:
        return held_out
    if rows_are_independent(objective):
        return held_out._replace(unit=ROWS)
    return held_out._replace(
        unit=LAST_BATCHES if any(ranks.gather(order_matters(objective, BatchReader()))) else BATCHES
    )


def rows_are_independent(objective: Objective) -> bool:
    """Whether the validation rows may be put into new batches. Every rank must call this."""
    own = all(_rows_are_independent(objective, number) for number in objective.source.loaders)
    return all(objective.validator.sandbox.fit.ranks.gather(own))


def _rows_are_independent(objective: Objective, number: int) -> bool:
    """Whether two of this loader's batches give the same value after their rows are shuffled between them."""
    validator = objective.validator
    loader = validator.loaders[number]
    if not is_indexed(loader) or type(loader.batch_sampler) is not BatchSampler:
        return False

    def batches_of(rows: list[Any]) -> Batches:
        torch.manual_seed(0)
        halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        contents = with_indices(altered(loader, persistent_workers=False), list(halves))
        return ((number, ValidationBatch(content, index, False)) for index, content in enumerate(contents))

    with preserved_randomness(validator.sandbox.fit.device, validator.generators()):
        first_two = list(islice(loader.batch_sampler, 2))
    if not first_two:
        return True
    first, second = first_two[0], first_two[-1]
    rows = [*first, *(second if len(second) == len(first) else first)]
    shuffled = [rows[i] for i in torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    try:
        usual, mixed = (objective.value_of(partial(batches_of, each)) for each in (rows, shuffled))
    except Exception as error:  # such as rows of different lengths, which cannot be collated
        if is_no_answer(error):
            raise
        return False
    return (
        usual is not None and mixed is not None and math.isclose(usual, mixed, rel_tol=validator.tolerance(_SAME_VALUE))
    )
