"""Stores snapshots in memory up to a budget and on disk beyond it."""

from __future__ import annotations

import math
import os
import tempfile
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensor_file import Place, TensorFile


def checked_budget(budget: float | None) -> int | None:
    """Return the user's `memory_budget` as whole bytes or None, or raise `DrMADError` if it is not valid."""
    if budget is not None and not (isinstance(budget, int | float) and 0 <= budget < math.inf):
        raise DrMADError(f"memory_budget is a number of bytes, such as 2e9; got {budget!r}.")
    return None if budget is None else int(budget)


@dataclass
class Receipt:
    """A handle to something in a `Store`. `size` is the number of bytes that it counts against the budget."""

    content: Any
    size: int = 0
    spilled: bool = False


class Store:
    """Holds nested containers of CPU tensors: in memory up to `budget` bytes, and in a file in `folder` beyond that.

    A budget of None means no limit.
    """

    def __init__(self, budget: int | None, folder: str | os.PathLike[str] | None) -> None:
        self._budget, self._folder = budget, folder
        self._in_memory = 0
        self._file: TensorFile | None = None

    def put(self, content: Any) -> Receipt:
        """Store `content`, and return its receipt. Content that stays in memory is not copied."""
        if self._budget is None:
            return Receipt(content)
        size = sum(leaf.nbytes for leaf in pytree.tree_leaves(content) if isinstance(leaf, Tensor))
        if self._in_memory + size <= self._budget:
            self._in_memory += size
            return Receipt(content, size)
        try:
            return Receipt(pytree.tree_map_only(Tensor, self._write, content), spilled=True)
        except OSError as error:
            raise DrMADError(
                f"Could not spill the stored weights to {self._folder or tempfile.gettempdir()}: {error.strerror}. "
                "Set spill_dir to a writable folder with enough free space."
            ) from error

    def get(self, receipt: Receipt) -> Any:
        """Return the content, which stays in the store."""
        return pytree.tree_map_only(Place, self._read, receipt.content) if receipt.spilled else receipt.content

    def drop(self, receipt: Receipt) -> None:
        """Discard the content, and free its memory or its place in the file for reuse."""
        self._in_memory -= receipt.size
        for leaf in pytree.tree_leaves(receipt.content) if receipt.spilled else ():
            if isinstance(leaf, Place) and self._file is not None:
                self._file.free(leaf)
        receipt.content = None

    def take(self, receipt: Receipt) -> Any:
        """Return the content, and drop it from the store."""
        content = self.get(receipt)
        self.drop(receipt)
        return content

    def close(self) -> None:
        """Delete the file. Content that was written to it can then not be read."""
        if self._file is not None:
            self._file.close()
        self._file = None

    def _write(self, tensor: Tensor) -> Place:
        self._file = self._file or TensorFile(self._folder)
        return self._file.write(tensor)

    def _read(self, place: Place) -> Tensor:
        assert self._file is not None
        tensor = self._file.read(place)
        return tensor if place.like.is_contiguous() else torch.empty_like(place.like, device="cpu").copy_(tensor)
