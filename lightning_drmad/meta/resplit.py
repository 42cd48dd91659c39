"""A new train/validation split for each meta-step, so that no fixed set of examples can be overfitted."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import BatchSampler, ConcatDataset, DataLoader, Dataset, RandomSampler, SequentialSampler, Subset

from lightning_drmad.errors import DrMADError
from lightning_drmad.integration.loaders import altered, is_indexed
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.validation_data import held_out_mask
from lightning_drmad.meta.fits import Data


@contextmanager
def dealt_anew(data: Data, step: int, held_out: float) -> Iterator[Data]:
    """The data for one meta-step. A DataModule keeps its hooks, and deals once Lightning has set it up."""
    module = data.datamodule
    if module is None:
        train, val = _dealt(data.train, data.val, step, held_out)
        yield replace(data, train=train, val=val)
        return
    with (
        shadowed(module, "train_dataloader", partial(_dealt_by, module, 0, step, held_out)),
        shadowed(module, "val_dataloader", partial(_dealt_by, module, 1, step, held_out)),
    ):
        yield data


def _dealt_by(module: LightningDataModule, part: int, step: int, held_out: float) -> DataLoader:
    own = type(module)
    return _dealt(own.train_dataloader(module), own.val_dataloader(module), step, held_out)[part]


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
