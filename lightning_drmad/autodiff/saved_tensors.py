"""Changes or counts what autograd saves for the backward pass."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_drmad.base.shelf import Shelf
from lightning_drmad.base.tensors import is_plain, is_weight

_MOST_PADDING = 4  # a copy with gaps may take up to this many times the memory of a compact one


class SavedCopies(torch.autograd.graph.saved_tensors_hooks):
    """A context in which autograd saves a copy of every plain tensor but the weights. `size` counts their bytes.

    Code that was written for `no_grad` may overwrite a tensor that a backward pass needs. Copies beyond `room` bytes go
    on a `Shelf`.
    """

    def __init__(self, room: float = math.inf) -> None:
        super().__init__(self._pack, self._unpack)
        self.size, self._room = 0, room
        self.start_graph()

    def start_graph(self) -> None:
        """Give the next graph the whole room."""
        self._full_at, self._shelf = self.size + self._room, Shelf(room=0)

    def _pack(self, saved: Tensor) -> Tensor | tuple[Shelf, int, tuple[int, ...], tuple[int, ...]]:
        with torch._C.DisableTorchFunction():
            if is_weight(saved) or not is_plain(saved):
                return saved.detach()
            self.size += saved.nbytes
            is_compact_and_fits = saved.is_contiguous() and self.size <= self._full_at
            if is_compact_and_fits or (memory := _memory_of(saved.detach())) is None:
                return saved.detach().clone()
            if self.size <= self._full_at:
                return memory.clone().as_strided(saved.shape, saved.stride())
            self._shelf.append(memory)
            return self._shelf, len(self._shelf) - 1, saved.shape, saved.stride()

    @staticmethod
    def _unpack(packed: Tensor | tuple[Shelf, int, tuple[int, ...], tuple[int, ...]]) -> Tensor:
        if isinstance(packed, Tensor):
            return packed
        shelf, index, shape, stride = packed
        with torch._C.DisableTorchFunction():
            return shelf[index].as_strided(shape, stride)


class SavedBytes(torch.autograd.graph.saved_tensors_hooks):
    """A context that counts, as `size`, the bytes that autograd saves beside the weights."""

    def __init__(self) -> None:
        super().__init__(self._pack, lambda saved: saved)
        self.size = 0

    def __enter__(self) -> SavedBytes:  # type: ignore[override]
        super().__enter__()
        return self

    def _pack(self, saved: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():
            self.size += saved.nbytes if is_plain(saved) and not is_weight(saved) else 0
            return saved.detach()


def _memory_of(tensor: Tensor) -> Tensor | None:
    """The stretch of memory that `tensor` lies in, or None if most of that would be gaps between its rows.

    CUDA's attention kernels need the padded strides of their bias, which `clone` would close up.
    """
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    if type(tensor) is not Tensor or not 0 < span <= _MOST_PADDING * tensor.numel():
        return None
    return tensor.as_strided((span,), (1,))
