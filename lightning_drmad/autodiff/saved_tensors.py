"""Makes autograd save copies, since code written for `no_grad` may overwrite a tensor that a backward pass needs."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_drmad.tensors import is_plain, is_weight

_MOST_PADDING = 4  # a copy with gaps may take up to this many times the memory of a compact one


class SavedCopies(torch.autograd.graph.saved_tensors_hooks):
    """A context in which autograd saves a copy of every plain tensor but the weights. `size` counts their bytes."""

    def __init__(self) -> None:
        super().__init__(self._pack, lambda saved: saved)
        self.size = 0

    def _pack(self, saved: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():
            if is_weight(saved) or not is_plain(saved):
                return saved.detach()
            self.size += saved.nbytes
            return _clone_with_strides(saved.detach())


def _clone_with_strides(tensor: Tensor) -> Tensor:
    """A copy of `tensor` that keeps the gaps between its rows, unless they would take too much memory.

    CUDA's attention kernels need the padded strides of their bias, which `clone` would close up.
    """
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    if type(tensor) is not Tensor or not 0 < span <= _MOST_PADDING * tensor.numel() or span == tensor.numel():
        return tensor.clone()
    return tensor.as_strided((span,), (1,)).clone().as_strided(tensor.shape, tensor.stride())
