"""A temporary file of CPU tensors. It has no name, so the system removes it even if the process is killed."""

from __future__ import annotations

import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Place:
    """Where a tensor's bytes are in the file. `like` is a meta tensor: its shape, strides and type without the data."""

    offset: int
    like: Tensor


class TensorFile:
    """Making one, and writing to it, raise `OSError` if the disk is full. What it already holds stays readable."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        if folder is not None:
            os.makedirs(folder, exist_ok=True)
        # A buffer would keep what a full disk has refused, and fail again at every read.
        self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._free_offsets: dict[int, list[int]] = {}  # by size
        self._lock = threading.Lock()  # a backward pass may read from several threads

    def write(self, tensor: Tensor) -> Place:
        left = _memory_of(tensor.resolve_conj().resolve_neg().contiguous())
        with self._lock:
            free = self._free_offsets.get(tensor.nbytes)
            offset = self._file.seek(free.pop()) if free else self._file.seek(0, os.SEEK_END)
            while left:
                left = left[self._file.write(left) :]
        return Place(offset, torch.empty_like(tensor, device="meta"))

    def read(self, place: Place) -> Tensor:
        """The tensor, in contiguous memory."""
        tensor = torch.empty(place.like.shape, dtype=place.like.dtype, device="cpu")
        left = _memory_of(tensor)
        with self._lock:
            self._file.seek(place.offset)
            while left:  # one read gives at most 2 GB
                if not (count := self._file.readinto(left)):
                    raise OSError("A temporary file of weights has been cut short.")
                left = left[count:]
        return tensor

    def free(self, place: Place) -> None:
        """Let a later tensor of the same size take this place."""
        self._free_offsets.setdefault(place.like.nbytes, []).append(place.offset)

    def mapped(self, places: Iterable[Place]) -> list[Tensor]:
        """Tensors that take no memory until they are read. What is written to them does not reach the file."""
        memory = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY)
        return [
            torch.frombuffer(memory, dtype=x.like.dtype, count=x.like.numel(), offset=x.offset).view(x.like.shape)
            for x in places
        ]


def _memory_of(tensor: Tensor) -> Any:
    """The memory of a contiguous tensor on the CPU, as a buffer."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data
