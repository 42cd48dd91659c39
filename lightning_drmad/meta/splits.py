"""The ways to divide the training and validation examples again, for `MetaTrainer.fit`'s `resplit` and `refit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.data import BatchSampler, ConcatDataset, DataLoader, Dataset, RandomSampler, SequentialSampler, Subset

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.fit.loaders import altered, is_indexed
from lightning_drmad.objective.validation_data import HeldOut


def resplit(step: int, held_out: HeldOut, train: Any, val: Any) -> tuple[DataLoader, DataLoader]:
    """Training and validation loaders with the examples shuffled between them, seeded by `step`.

    Both keep their sizes, the held-out examples keep their places, and step 0 has the user's own split.
    """
    unchanged("resplit", train, val)
    if val.drop_last:
        raise DrMADError("resplit cannot keep the held-out examples apart with drop_last in validation. Turn it off.")
    if step == 0:
        return train, val
    count, (pool, places) = len(train.dataset), _joined(train.dataset, val.dataset)
    sizes = [len(batch) for batch in BatchSampler(range(len(val.dataset)), val.batch_sampler.batch_size, False)]
    free = torch.tensor([True] * count + [not held for held in held_out.mask(sizes)]).nonzero()[:, 0]
    places[free] = places[free[torch.randperm(len(free), generator=torch.Generator().manual_seed(step))]]
    return (
        altered(train, dataset=Subset(pool, places[:count].tolist())),
        altered(val, dataset=Subset(pool, places[count:].tolist())),
    )


def pooled(train: Any, val: Any) -> tuple[DataLoader, DataLoader]:
    """A training loader that covers the validation examples too, and the validation loader as it is."""
    unchanged("refit", train, val)
    pool, places = _joined(train.dataset, val.dataset)
    rows, batches = Subset(pool, places.tolist()), train.batch_sampler
    shuffled = type(batches.sampler) is RandomSampler
    sampler = RandomSampler(rows, generator=batches.sampler.generator) if shuffled else SequentialSampler(rows)
    batches = BatchSampler(sampler, batches.batch_size, batches.drop_last)
    return altered(train, dataset=rows, sampler=sampler, batch_sampler=batches), val


def unchanged(option: str, train: Any, val: Any) -> tuple[DataLoader, DataLoader]:
    """Return the loaders as they are, or raise `DrMADError` if the named `option` could not divide them again."""
    if not (_covers_its_dataset(train) and _covers_its_dataset(val)):
        raise DrMADError(
            f"{option} needs one training and one validation DataLoader, each over a whole map-style dataset with no "
            "custom sampler. Use Subset to choose examples."
        )
    return train, val


def _covers_its_dataset(loader: Any) -> bool:
    return (
        is_indexed(loader)
        and type(loader.batch_sampler) is BatchSampler
        and type(loader.batch_sampler.sampler) in (SequentialSampler, RandomSampler)
    )


def _joined(train: Any, val: Any) -> tuple[Dataset, Tensor]:
    """One dataset with the examples of both, and the indices in it of the training and then the validation examples."""
    if isinstance(train, Subset) and isinstance(val, Subset) and train.dataset is val.dataset:
        return train.dataset, torch.cat([torch.as_tensor(train.indices), torch.as_tensor(val.indices)])
    batched = all(hasattr(part, "__getitems__") for part in (train, val))
    return (_BatchedPair if batched else ConcatDataset)([train, val]), torch.arange(len(train) + len(val))


class _BatchedPair(ConcatDataset):
    """The concatenation of two datasets that fetch a whole batch at once with `__getitems__`, and may collate it."""

    def __getitems__(self, indices: Sequence[int]) -> Any:
        (train, val), first = self.datasets, self.cumulative_sizes[0]
        wanted = [i for i in indices if i < first], [i - first for i in indices if i >= first]
        parts = [dataset.__getitems__(own) for dataset, own in zip((train, val), wanted) if own]  # type: ignore[attr-defined]
        if len(parts) == 1:
            return parts[0]
        are_examples = all(isinstance(part, list) and len(part) == len(own) for part, own in zip(parts, wanted))
        order = torch.tensor([i >= first for i in indices]).int().argsort(stable=True).argsort()
        if are_examples:
            return [(parts[0] + parts[1])[place] for place in order.tolist()]
        return tree_map(lambda *columns: torch.cat(columns)[order], *parts)
