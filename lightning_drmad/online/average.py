"""A running average of a model's weights, which can change places with them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_drmad.base.tensors import copy_of


class WeightAverage:
    """An average of `tensors` in which step t weighs about `t ** power`. It therefore needs no horizon.

    `others` are the means, or after a `swap`, the tensors' own contents.
    """

    def __init__(self, tensors: Sequence[Tensor], power: float, count: int = 0, others: Sequence[Tensor] = ()) -> None:
        self._tensors, self._power, self.count = list(tensors), power, count
        self.others = [other.to(tensor, copy=True) for other, tensor in zip(others, tensors)]

    @torch.no_grad()
    def add_step(self) -> None:
        self.count += 1
        if self.others:
            torch._foreach_lerp_(self.others, self._tensors, 1 - (1 - 1 / self.count) ** (self._power + 1))
        else:
            self.others = copy_of(self._tensors)

    def swap(self) -> None:
        """Exchange contents in place, one tensor at a time. Optimizers and DDP keep their references."""
        for tensor, other in zip(self._tensors, self.others):
            held = tensor.data.clone()
            tensor.data.copy_(other)
            other.copy_(held)


def running_statistics(module: nn.Module) -> dict[str, Tensor]:
    """The buffers of BatchNorm and its relatives, by name. Averaged weights need them averaged too."""
    names = ("running_mean", "running_var")
    return {name: x for name, x in module.named_buffers() if name.endswith(names) and not nn.parameter.is_lazy(x)}
