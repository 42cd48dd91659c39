"""A new train/validation split for each meta-step, so that no fixed set of examples can be overfitted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch.utils.data import BatchSampler, ConcatDataset, Dataset, RandomSampler, SequentialSampler, Subset

from lightning_drmad.errors import DrMADError
from lightning_drmad.integration.loaders import altered, is_indexed
from lightning_drmad.integration.validation_data import held_out_mask
from lightning_drmad.meta.fits import Data


class Resplitter:
    """Deals the training examples and the validation examples that are not held out anew, keeping both sizes."""

    def __init__(self, data: Data, held_out: float) -> None:
        if data.datamodule is not None:
            data.datamodule.prepare_data()
            data.datamodule.setup("fit")
            data = Data(data.datamodule.train_dataloader(), data.datamodule.val_dataloader())
        if not (_covers_its_dataset(data.train) and _covers_its_dataset(data.val)) or data.val.drop_last:
            raise DrMADError(
                "resplit needs one training and one validation DataLoader, each over a whole map-style dataset with "
                "no custom sampler (use Subset to choose examples), and no drop_last in validation."
            )
        self._data = data
        self._pool, self._places = _pooled(data.train.dataset, data.val.dataset)
        held = held_out_mask(len(data.val.dataset), held_out)
        self._free = torch.tensor([True] * len(data.train.dataset) + [not flag for flag in held]).nonzero()[:, 0]

    def split(self, step: int) -> Data:
        """Step 0 has the user's own split."""
        places = self._places.clone()
        if step > 0:
            order = torch.randperm(len(self._free), generator=torch.Generator().manual_seed(step))
            places[self._free] = self._places[self._free[order]]
        train, val = self._data.train, self._data.val
        count = len(train.dataset)
        return replace(
            self._data,
            train=altered(train, dataset=Subset(self._pool, places[:count].tolist())),
            val=altered(val, dataset=Subset(self._pool, places[count:].tolist())),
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
