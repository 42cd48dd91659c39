"""Keeps host tensors in memory up to a budget, and on disk beyond it."""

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
    if budget is not None and not (isinstance(budget, int | float) and 0 <= budget < math.inf):
        raise DrMADError(f"memory_budget is a number of bytes, such as 2e9; got {budget!r}.")
    return None if budget is None else int(budget)


@dataclass
class _OnDisk:
    offset: int
    size: int
    like: Tensor  # a meta tensor: the shape, strides and type without the data


@dataclass
class Kept:
    """A receipt for something in a `Store`."""

    content: Any
    size: int = 0
    spilled: bool = False


class Store:
    """Spills to one nameless temporary file, which the system removes even if the process is killed."""

    def __init__(self, budget: int | None, folder: str | os.PathLike[str] | None) -> None:
        self._budget, self._folder = budget, folder
        self._in_memory = 0
        self._file: IO[bytes] | None = None
        self._free_offsets: dict[int, list[int]] = {}
        self._end = 0

    def put(self, content: Any) -> Kept:
        if self._budget is None:
            return Kept(content)
        size = sum(leaf.nbytes for leaf in pytree.tree_leaves(content) if isinstance(leaf, Tensor))
        if self._in_memory + size <= self._budget:
            self._in_memory += size
            return Kept(content, size)
        try:
            return Kept(pytree.tree_map_only(Tensor, self._write, content), spilled=True)
        except OSError as error:
            raise DrMADError(
                f"Could not spill the stored weights to {self._folder or tempfile.gettempdir()}: {error.strerror}. "
                "Free some disk space, choose another spill_dir, or raise memory_budget."
            ) from error

    def get(self, kept: Kept) -> Any:
        return pytree.tree_map_only(_OnDisk, self._read, kept.content) if kept.spilled else kept.content

    def drop(self, kept: Kept) -> None:
        self._in_memory -= kept.size
        for leaf in pytree.tree_leaves(kept.content) if kept.spilled else ():
            if isinstance(leaf, _OnDisk):
                self._free_offsets.setdefault(leaf.size, []).append(leaf.offset)
        kept.content = None

    def take(self, kept: Kept) -> Any:
        content = self.get(kept)
        self.drop(kept)
        return content

    def close(self) -> None:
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
        self._file.write(_raw(tensor.contiguous()))
        self._file.flush()
        return _OnDisk(offset, tensor.nbytes, torch.empty_like(tensor, device="meta"))

    def _read(self, place: _OnDisk) -> Tensor:
        assert self._file is not None
        tensor = torch.empty(place.like.shape, dtype=place.like.dtype)
        self._file.seek(place.offset)
        self._file.readinto(_raw(tensor))  # type: ignore[attr-defined]
        return tensor if place.like.is_contiguous() else torch.empty_like(place.like, device="cpu").copy_(tensor)


def _raw(tensor: Tensor) -> memoryview:
    return tensor.reshape(-1).view(torch.uint8).numpy().data


def _discard(file: IO[bytes]) -> None:
    file.raw.close()  # type: ignore[attr-defined]  # skips the buffer's flush, which fails again on a full disk


# glibc seldom reuses the gap that an aligned tensor leaves, and keeps it resident. Other allocators lack the call.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    if _TRIM is not None:
        _TRIM(ctypes.c_size_t(0))
