"""A new train/validation split for each meta-step, so that no fixed set of examples can be overfitted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch.utils.data import BatchSampler, ConcatDataset, DataLoader, Dataset, RandomSampler, SequentialSampler, Subset

from lightning_drmad.adapter.trainers import replaced_loaders
from lightning_drmad.errors import DrMADError
from lightning_drmad.meta.fits import Data
from lightning_drmad.replay.validation_data import held_out_mask
from lightning_drmad.training.loaders import altered, is_indexed


@contextmanager
def dealt_anew(data: Data, step: int, held_out: float) -> Iterator[Data]:
    """The data for one meta-step. A DataModule keeps its hooks, and deals once Lightning has set it up."""
    module = data.datamodule
    if module is None:
        train, val = _dealt(data.train, data.val, step, held_out)
        yield replace(data, train=train, val=val)
        return
    own = type(module)  # bound methods would find the replacements again once `ddp_spawn` has pickled them
    deal = _Deal(partial(own.train_dataloader, module), partial(own.val_dataloader, module), step, held_out)
    with replaced_loaders(module, partial(deal.take, 0), partial(deal.take, 1)):
        yield data


class _Deal:
    """One deal serves both of a DataModule's hooks, which may split at random on each call."""

    def __init__(self, train: Callable[[], Any], val: Callable[[], Any], step: int, held_out: float) -> None:
        self._hooks, self._step, self._held_out = (train, val), step, held_out
        self._loaders: tuple[DataLoader, ...] = ()
        self._trained_on = False

    def take(self, part: int) -> DataLoader:
        reloading = part == 0 and self._trained_on
        if reloading or not self._loaders:
            self._loaders = _dealt(self._hooks[0](), self._hooks[1](), self._step, self._held_out)
        self._trained_on |= part == 0
        return self._loaders[part]


def _dealt(train: Any, val: Any, step: int, held_out: float) -> tuple[DataLoader, DataLoader]:
    """Both keep their sizes, the held-out examples keep their places, and step 0 has the user's own split."""
    if not (_covers_its_dataset(train) and _covers_its_dataset(val)) or val.drop_last:
        raise DrMADError(
            "resplit needs one training and one validation DataLoader, passed to fit or from a DataModule, each over "
            "a whole map-style dataset with no custom sampler (use Subset), and no drop_last in validation."
        )
    if step == 0:
        return train, val
    count, (pool, places) = len(train.dataset), _pooled(train.dataset, val.dataset)
    free = torch.tensor([True] * count + [not held for held in held_out_mask(len(val.dataset), held_out)]).nonzero()[
        :, 0
    ]
    places[free] = places[free[torch.randperm(len(free), generator=torch.Generator().manual_seed(step))]]
    return (
        altered(train, dataset=Subset(pool, places[:count].tolist())),
        altered(val, dataset=Subset(pool, places[count:].tolist())),
    )


def _covers_its_dataset(loader: Any) -> bool:
    return (
        is_indexed(loader)
        and type(loader.batch_sampler) is BatchSampler
        and type(loader.batch_sampler.sampler) in (SequentialSampler, RandomSampler)
    )


def _pooled(train: Any, val: Any) -> tuple[Dataset, torch.Tensor]:
    """One dataset, and the places in it of the training examples and then the validation ones."""
    if isinstance(train, Subset) and isinstance(val, Subset) and train.dataset is val.dataset:
        return train.dataset, torch.cat([torch.as_tensor(train.indices), torch.as_tensor(val.indices)])
    return ConcatDataset([train, val]), torch.arange(len(train) + len(val))
