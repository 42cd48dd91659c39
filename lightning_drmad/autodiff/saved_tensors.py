"""Code written for `no_grad` may overwrite a tensor that a backward pass needs."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_drmad.tensors import is_plain, is_weight

_MOST_PADDING = 4


class SavedCopies(torch.autograd.graph.saved_tensors_hooks):
    """Inside, autograd saves a copy of every tensor but the weights. `size` counts their bytes."""

    def __init__(self) -> None:
        super().__init__(self._pack, lambda saved: saved)
        self.size = 0

    def _pack(self, saved: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():
            if is_weight(saved) or not is_plain(saved):
                return saved.detach()
            self.size += saved.nbytes
            return _same_layout(saved.detach())


def _same_layout(tensor: Tensor) -> Tensor:
    """CUDA's attention kernels need the padded strides of their bias, which `clone` would close up."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    if type(tensor) is not Tensor or not 0 < span <= _MOST_PADDING * tensor.numel() or span == tensor.numel():
        return tensor.clone()
    return tensor.as_strided((span,), (1,)).clone().as_strided(tensor.shape, tensor.stride())
