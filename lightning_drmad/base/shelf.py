"""Keeps copies of large tensors out of the memory that training needs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.base.tensor_file import Place, TensorFile
from lightning_drmad.base.tensors import SMALL, bytes_of, is_plain


class Shelf(Sequence[Tensor]):
    """A list of copies of tensors, which are seldom read and must not be written to.

    If they take no more than `room` bytes, they stay where the tensors were. Otherwise an accelerator's go to the host,
    and the host's go to a temporary file that has no name. Reading one gives it back on its own device.
    """

    def __init__(self, tensors: Iterable[Tensor] = (), room: float = SMALL) -> None:
        self._items: list[tuple[Tensor | Place, torch.device]] = []
        tensors = list(tensors)
        self._room = room if bytes_of(tensors) <= room else 0
        self._file: TensorFile | None = None
        for tensor in tensors:
            self.append(tensor)

    def append(self, tensor: Tensor) -> None:
        tensor = tensor.detach()
        self._room -= tensor.nbytes
        if self._room >= 0 or not tensor.numel():
            self._items.append((tensor.clone(), tensor.device))
        else:
            self._items.append((self._written(tensor) if tensor.is_cpu else tensor.cpu(), tensor.device))

    def _written(self, tensor: Tensor) -> Tensor | Place:
        try:
            self._file = self._file or TensorFile()
            return self._file.write(tensor)
        except OSError:  # the disk is full, or there is none
            return tensor.clone()

    def __getitem__(self, index: Any) -> Any:
        item, device = self._items[index]
        if isinstance(item, Tensor):
            return item.to(device)
        assert self._file is not None
        return self._file.read(item)

    def __len__(self) -> int:
        return len(self._items)

    def on_the_host(self, index: int) -> Tensor:
        """One of the tensors, on the CPU."""
        item, _ = self._items[index]
        return item.cpu() if isinstance(item, Tensor) else self[index]

    def mapped(self) -> list[Tensor]:
        """All the tensors on the CPU. Those in the file take no memory until they are read."""
        places = [item for item, _ in self._items if isinstance(item, Place)]
        mapped = iter(self._file.mapped(places) if self._file and places else ())
        return [item.cpu() if isinstance(item, Tensor) else next(mapped) for item, _ in self._items]

    def saved(self) -> list[Tensor]:
        """All the tensors on the CPU, for a checkpoint."""
        return [self.on_the_host(index) for index in range(len(self))]


@contextmanager
def paged_out(tensors: Iterable[Tensor], in_use: Iterable[Tensor]) -> Iterator[None]:
    """A context in which these tensors live in a temporary file, if they are on the CPU and are large together.

    They can still be read, but what is written to them is lost. Any that shares memory with a tensor `in_use` stays.
    """
    owners = list(tensors)
    owners = _sole_owners(owners, in_use) if bytes_of([x for x in owners if x.is_cpu and is_plain(x)]) > SMALL else []
    shelf, strides = Shelf(owners, room=0), [x.stride() for x in owners]
    try:
        for tensor, mapped in zip(owners, shelf.mapped()):
            tensor.data = mapped
        yield
    finally:
        for tensor, kept, stride in zip(owners, shelf, strides):
            same_order = kept.stride() == stride
            tensor.data = kept if same_order else kept.new_empty_strided(kept.shape, stride).copy_(kept)


def _sole_owners(tensors: list[Tensor], others: Iterable[Tensor]) -> list[Tensor]:
    """Those of `tensors` that fill a block of the host's memory which no other of them, or of `others`, shares."""
    holders = Counter(x.untyped_storage().data_ptr() for x in (*tensors, *others) if x.is_cpu and is_plain(x))
    whole = (x for x in tensors if x.is_cpu and is_plain(x) and x.ndim and x.untyped_storage().nbytes() == x.nbytes)
    return [x for x in whole if holders[x.untyped_storage().data_ptr()] == 1]
