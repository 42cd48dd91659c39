"""Finds which example each row of a batch holds, since a collate function may sort them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from lightning_drmad.base.errors import DrMADError, is_no_answer
from lightning_drmad.fit.randomness import CPU, GENERATORS, preserved_randomness

_THOROUGH_BATCHES = 3  # how many of the first batches are searched for every example
_ENTRIES_COMPARED = 64  # along each dimension
_ORDER_UNKNOWN = (
    "The collate function reorders the examples, and its rows cannot be told apart, so ExampleWeights would land on "
    "the wrong ones. Keep the examples' order, or put each example's index into the batch."
)


class RowOrder:
    """Wraps a collate function, so that it returns the batch together with the order of its rows.

    The order gives each row's position in the list of examples. It is None if no reordering was found.

    The order is found by collating examples one at a time and looking for them in the batch. The first few batches are
    searched for every example; later ones for only two, as long as no example has been out of place.
    """

    def __init__(self, collate: Callable[[Any], Any]) -> None:
        self._collate, self._batches, self._reorders = collate, 0, False

    def __call__(self, examples: Any) -> tuple[Any, list[int] | None]:
        if not isinstance(examples, list) or len(examples) < 2:
            return self._collate(examples), None
        kept, self._batches = _copied(examples), self._batches + 1  # collating may change them
        batch = self._collate(examples)
        own = [item for item in getattr(self._collate, "__dict__", {}).values() if isinstance(item, GENERATORS)]
        with preserved_randomness(CPU, own):
            return batch, self._order(kept, _tensors(batch))

    def _collated_tensors(self, examples: list[Any]) -> list[Tensor]:
        """The tensors of a batch made from copies of `examples`; empty if the collate function fails on them."""
        try:
            return _tensors(self._collate(_copied(examples)))
        except Exception as error:  # it needs a whole batch
            if is_no_answer(error):
                raise
            return []

    def _order(self, examples: list[Any], batch: list[Tensor]) -> list[int] | None:
        count, thorough = len(examples), self._reorders or self._batches <= _THOROUGH_BATCHES
        if not thorough:
            chosen = [self._batches % count, (self._batches + count // 2) % count]
            matches = _matches([self._collated_tensors([examples[i]]) for i in chosen], batch, count)
            if matches is None or matches[[0, 1], chosen].all():
                return None
        matches = _matches([self._collated_tensors([example]) for example in examples], batch, count)
        if matches is not None and not matches.diagonal().all():
            self._reorders = True
            return _assigned(matches)
        if (
            matches is None
            and thorough
            and _same(batch, self._collated_tensors(examples[::-1]))
            and _rows_differ(batch, count)
        ):
            raise DrMADError(_ORDER_UNKNOWN)
        return None


def _copied(examples: list[Any]) -> list[Any]:
    return tree_map_only(Tensor, Tensor.clone, examples)


def _tensors(batch: Any, depth: int = 0) -> list[Tensor]:
    """The dense tensors and numeric arrays inside a batch, all as tensors."""
    if isinstance(batch, Tensor):
        return [batch] if batch.layout == torch.strided and not batch.is_nested else []
    if isinstance(batch, np.ndarray):
        return [torch.from_numpy(batch.copy())] if batch.dtype.kind in "bif" else []
    parts: Iterable[Any] = batch if isinstance(batch, list | tuple) else ()
    if not parts:
        parts = (batch if isinstance(batch, Mapping) else getattr(batch, "__dict__", {})).values()
    return [tensor for part in parts for tensor in _tensors(part, depth + 1)] if depth < 4 else []


def _same(first: list[Tensor], second: list[Tensor]) -> bool:
    return len(first) == len(second) and all(map(torch.equal, first, second))


def _rows_differ(batch: list[Tensor], count: int) -> bool:
    return any(tensor.shape[:1] == (count,) and (tensor != tensor[:1]).any() for tensor in batch)


def _matches(singles: list[list[Tensor]], batch: list[Tensor], count: int) -> Tensor | None:
    """A boolean matrix that says, for each example and each row, whether that row may hold that example.

    `singles` has the tensors of each example collated alone. A tensor of the batch counts only if all of these examples
    are found in it and it tells some rows apart. The result is None if no tensor counts.
    """
    if any(len(single) != len(batch) for single in singles):
        return None
    found = []
    for place, tensor in enumerate(batch):
        for axis in (axis for axis in range(min(tensor.ndim, 2)) if tensor.shape[axis] == count):
            matches = torch.stack([_rows_holding(single[place], tensor, axis) for single in singles])
            every_row_is_someones = len(singles) < count or matches.any(0).all()
            if matches.any(1).all() and every_row_is_someones and not matches.all():
                found.append(matches)
                break
    return torch.stack(found).all(0) if found else None


def _rows_holding(single: Tensor, batch: Tensor, axis: int) -> Tensor:
    """For each row of `batch` along `axis`, whether it equals the one row of `single`, apart from padding."""
    rows, found = batch.movedim(axis, 0), torch.zeros(batch.shape[axis], dtype=torch.bool)
    if single.ndim != batch.ndim or single.shape[axis] != 1:
        return found
    single = single.movedim(axis, 0)[0]
    if any(own > padded for own, padded in zip(single.shape, rows.shape[1:])):
        return found
    thinned = tuple(slice(None, None, 1 + size // _ENTRIES_COMPARED) for size in single.shape)
    for crop in ([slice(size) for size in single.shape], [slice(-size, None) for size in single.shape]):
        if (part := rows[(slice(None), *crop)]).shape[1:] == single.shape:
            part, own = part[(slice(None), *thinned)], single[thinned]
            found |= ((part == own) | (part.isnan() & own.isnan())).reshape(len(rows), -1).all(1).cpu()
    return found


def _assigned(matches: Tensor) -> list[int]:
    """Gives each row one example that matches it, and returns the examples' positions by row.

    Examples with the fewest matching rows choose first. A few examples that match several rows are taken for
    duplicates; if many do, the order cannot be known and `DrMADError` is raised.
    """
    choices, order = matches.sum(1), [-1] * len(matches)
    for example in choices.argsort(stable=True).tolist():
        free = [row for row in matches[example].nonzero()[:, 0].tolist() if order[row] < 0]
        if not free or (choices > 1).sum() > max(2, len(matches) // 2):
            raise DrMADError(_ORDER_UNKNOWN)
        order[free[0]] = example
    return order
