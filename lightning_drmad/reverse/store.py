"""Stores snapshots in memory up to a budget and on disk beyond it, and returns freed memory to the system."""

from __future__ import annotations

import ctypes
import math
import os
import sys
import tempfile
import weakref
from dataclasses import dataclass
from typing import IO, Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from lightning_drmad.errors import DrMADError


def checked_budget(budget: float | None) -> int | None:
    """Return the user's `memory_budget` as whole bytes or None, or raise `DrMADError` if it is not valid."""
    if budget is not None and not (isinstance(budget, int | float) and 0 <= budget < math.inf):
        raise DrMADError(f"memory_budget is a number of bytes, such as 2e9; got {budget!r}.")
    return None if budget is None else int(budget)


@dataclass
class _OnDisk:
    """The place of one tensor in a store's file."""

    offset: int
    size: int
    like: Tensor  # a meta tensor: the shape, strides and type without the data


@dataclass
class Receipt:
    """A handle to something in a `Store`. `size` is the number of bytes that it counts against the budget."""

    content: Any
    size: int = 0
    spilled: bool = False


class Store:
    """Holds nested containers of CPU tensors: in memory up to `budget` bytes, and in a file in `folder` beyond that.

    A budget of None means no limit. The file is temporary and has no name, so the system removes it even if the process
    is killed.
    """

    def __init__(self, budget: int | None, folder: str | os.PathLike[str] | None) -> None:
        self._budget, self._folder = budget, folder
        self._in_memory = 0
        self._file: IO[bytes] | None = None
        self._free_offsets: dict[int, list[int]] = {}
        self._end = 0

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
        return pytree.tree_map_only(_OnDisk, self._read, receipt.content) if receipt.spilled else receipt.content

    def drop(self, receipt: Receipt) -> None:
        """Discard the content, and free its memory or its place in the file for reuse."""
        self._in_memory -= receipt.size
        for leaf in pytree.tree_leaves(receipt.content) if receipt.spilled else ():
            if isinstance(leaf, _OnDisk):
                self._free_offsets.setdefault(leaf.size, []).append(leaf.offset)
        receipt.content = None

    def take(self, receipt: Receipt) -> Any:
        """Return the content, and drop it from the store."""
        content = self.get(receipt)
        self.drop(receipt)
        return content

    def close(self) -> None:
        """Delete the file. Content that was written to it can then not be read."""
        if self._file is not None:
            self._close_file()
        self._file, self._free_offsets, self._end = None, {}, 0

    def _write(self, tensor: Tensor) -> _OnDisk:
        if self._file is None:
            if self._folder is not None:
                os.makedirs(self._folder, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._close_file = weakref.finalize(self, _discard, self._file)
        if self._free_offsets.get(tensor.nbytes):
            offset = self._free_offsets[tensor.nbytes].pop()
        else:
            offset, self._end = self._end, self._end + tensor.nbytes
        self._file.seek(offset)
        self._file.write(_raw_bytes(tensor.contiguous()))
        self._file.flush()
        return _OnDisk(offset, tensor.nbytes, torch.empty_like(tensor, device="meta"))

    def _read(self, place: _OnDisk) -> Tensor:
        assert self._file is not None
        tensor = torch.empty(place.like.shape, dtype=place.like.dtype)
        self._file.seek(place.offset)
        self._file.readinto(_raw_bytes(tensor))  # type: ignore[attr-defined]
        return tensor if place.like.is_contiguous() else torch.empty_like(place.like, device="cpu").copy_(tensor)


def _raw_bytes(tensor: Tensor) -> memoryview:
    """Return a writable view of a contiguous tensor's bytes."""
    return tensor.reshape(-1).view(torch.uint8).numpy().data


def _discard(file: IO[bytes]) -> None:
    file.raw.close()  # type: ignore[attr-defined]  # skips the buffer's flush, which fails again on a full disk


# glibc seldom reuses the gap that an aligned tensor leaves, and keeps it resident. Other allocators lack the call.
_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """Ask glibc to return freed heap memory to the operating system. With another allocator it does nothing."""
    if _MALLOC_TRIM is not None:
        _MALLOC_TRIM(ctypes.c_size_t(0))
