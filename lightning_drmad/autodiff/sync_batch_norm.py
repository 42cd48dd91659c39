"""SyncBatchNorm in plain operations, which have a second derivative."""

from __future__ import annotations

from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.overrides import wrap_torch_function

from lightning_drmad.base.patches import shadowed
from lightning_drmad.base.tensors import by_channel


class _SumOverRanks(torch.autograd.Function):
    """The sum of a tensor over a process group, which can be differentiated any number of times."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, group: Any) -> Tensor:
        ctx.group, total = group, tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _SumOverRanks.apply(gradient, ctx.group), None


def moments(x: Tensor, group: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's mean and sum of squared deviations over all the ranks' batches, and the count behind them."""
    others = [0, *range(2, x.ndim)]
    sums = _SumOverRanks.apply(torch.cat([x.sum(others), x.new_full((1,), x.numel() // x.shape[1])]), group)
    mean, count = sums[:-1] / sums[-1].detach(), sums[-1].detach()
    return mean, _SumOverRanks.apply((x - by_channel(mean, x)).square().sum(others), group), count


@wrap_torch_function(lambda input, *_: (input,))  # so that `RunningStatistics` sees the call
def synchronised_batch_norm(
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    eps: float,
    momentum: float,
    process_group: Any,
    world_size: int,
) -> Tensor:
    """Batch normalisation in training mode over all the ranks' batches, with the arguments of torch's own function."""
    mean, squares, count = moments(input, process_group)
    if running_mean is not None and running_var is not None:
        running_mean.data.lerp_(mean.detach(), momentum)
        running_var.data.lerp_(squares.detach() / (count - 1), momentum)
    gain = (squares / count + eps).rsqrt() * (1 if weight is None else weight)
    output = (input - by_channel(mean, input)) * by_channel(gain, input)
    return output if bias is None else output + by_channel(bias, input)


def plain_sync_batch_norm() -> AbstractContextManager[None]:
    """A context in which `nn.SyncBatchNorm` calls `synchronised_batch_norm`. torch offers no hook for that."""
    return shadowed(nn.modules.batchnorm, "sync_batch_norm", SimpleNamespace(apply=synchronised_batch_norm))
