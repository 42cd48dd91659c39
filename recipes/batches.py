"""Tensors served a whole batch at a time, which is several times faster than collating rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset


class Rows(TensorDataset):
    def __getitems__(self, indices: Sequence[int]) -> tuple[Tensor, ...]:
        index = torch.from_numpy(np.array(indices))
        return tuple([tensor.index_select(0, index) for tensor in self.tensors])


def _as_it_is(batch: Any) -> Any:
    return batch


def loader_of(rows: Dataset, batch_size: int, *, shuffle: bool = False) -> DataLoader:
    """For `Rows`, or a `Subset` of them."""
    return DataLoader(rows, batch_size=batch_size, shuffle=shuffle, collate_fn=_as_it_is)
