"""Plain forms of the operations whose second derivative torch lacks or gets wrong.

`EQUIVALENTS` maps each torch function to a replacement that takes the same arguments and gives the same result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_drmad.autodiff.fused_kernels import PLAIN_ATTENTION, PLAIN_POOLING, PLAIN_RNNS
from lightning_drmad.autodiff.stop_gradient import stopped

_MOST_DIFFERENCES = 2**24  # entries; beyond that, distances come from a matrix product, as in torch


def _hardsigmoid(input: Tensor, inplace: bool = False) -> Tensor:
    result = F.relu6(input + 3) / 6
    return input.copy_(result) if inplace else result


def _flat_at_zero(function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    """Calls a norm-like function so that NaNs in the derivatives by its inputs become zero.

    At zero, torch takes a norm's gradient as 0, but its second derivative comes out as 0/0.
    """

    def guarded(item: Any) -> Any:
        if isinstance(item, Tensor) and item.requires_grad and item.layout == torch.strided:
            item = item.view_as(item)
            item.register_hook(lambda by: by if by is None else by.nan_to_num(0, math.inf, -math.inf))
        return item

    return function(*map(guarded, args), **{name: guarded(item) for name, item in kwargs.items()})


def _length(differences: Tensor, p: float) -> Tensor:
    return _flat_at_zero(torch.linalg.vector_norm, differences, p, dim=-1)


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    if p != 2 or x1.numel() * x2.shape[-2] <= _MOST_DIFFERENCES:
        return _length(x1.unsqueeze(-2) - x2.unsqueeze(-3), p)
    squares = x1.square().sum(-1, keepdim=True) + x2.square().sum(-1).unsqueeze(-2) - 2 * x1 @ x2.mT
    return torch.where(squares > 0, torch.where(squares > 0, squares, 1).sqrt(), 0)


def _pdist(input: Tensor, p: float = 2.0) -> Tensor:
    first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return _length(input[first] - input[second], p)


def _multi_margin_loss(
    input: Tensor,
    target: Tensor,
    p: int = 1,
    margin: float = 1.0,
    weight: Tensor | None = None,
    size_average: None = None,
    reduce: None = None,
    reduction: str = "mean",
) -> Tensor:
    scores, labels = torch.atleast_2d(input), target.reshape(-1, 1)
    hinges = (margin - scores.gather(1, labels) + scores).relu().pow(p).scatter(1, labels, 0.0).mean(1)
    losses = hinges if weight is None else hinges * weight[labels[:, 0]]
    return losses.reshape(target.shape) if reduction == "none" else getattr(losses, reduction)()


def _embedding_bag(
    input: Tensor,
    weight: Tensor,
    offsets: Tensor | None = None,
    max_norm: float | None = None,
    norm_type: float = 2,
    scale_grad_by_freq: bool = False,
    mode: str = "mean",
    sparse: bool = False,
    per_sample_weights: Tensor | None = None,
    include_last_offset: bool = False,
    padding_idx: int | None = None,
) -> Tensor:
    words, places = input.reshape(-1), torch.arange(input.numel(), device=input.device)
    if offsets is None:
        count, bags = len(input), places // input.shape[1]
    else:
        count, bags = len(offsets) - include_last_offset, torch.bucketize(places, offsets, right=True) - 1
    kept = bags < count if padding_idx is None else (bags < count) & (words != padding_idx % len(weight))
    rows, bags = F.embedding(words[kept], weight, None, max_norm, norm_type, scale_grad_by_freq), bags[kept]
    if per_sample_weights is not None:
        rows = rows * per_sample_weights.reshape(-1, 1)[kept]
    empty = rows.new_zeros(count, weight.shape[1])
    if mode == "max":
        return empty.scatter_reduce(0, bags[:, None].expand_as(rows), rows, "amax", include_self=False)
    total = empty.index_add(0, bags, rows)
    return total if mode == "sum" else total / bags.bincount(minlength=count).clamp(min=1)[:, None]


def _gumbel_softmax(logits: Tensor, tau: float = 1, hard: bool = False, eps: float = 1e-10, dim: int = -1) -> Tensor:
    soft = F.gumbel_softmax(logits, tau, dim=dim)
    if not hard:
        return soft
    return torch.zeros_like(soft).scatter(dim, soft.argmax(dim, keepdim=True), 1.0) - stopped(soft) + soft


def _grid_sample(
    input: Tensor, grid: Tensor, mode: str = "bilinear", padding_mode: str = "zeros", align_corners: bool | None = None
) -> Tensor:
    from torch._decomp.decompositions import grid_sampler_2d

    if input.ndim != 4:
        return F.grid_sample(input, grid, mode, padding_mode, align_corners)
    modes = ("bilinear", "nearest", "bicubic").index(mode), ("zeros", "border", "reflection").index(padding_mode)
    return grid_sampler_2d(input, grid, *modes, bool(align_corners))


def _weight_norm(direction: Tensor, length: Tensor, dim: int = 0) -> Tensor:
    # torch's own treats the norm as a constant in its second derivative.
    return direction * (length / torch.norm_except_dim(direction, 2, dim))


_NORMS = (
    *(Tensor.norm, torch.norm, torch.linalg.norm, torch.linalg.vector_norm, torch.linalg.matrix_norm),
    *(F.normalize, F.cosine_similarity, torch.dist, Tensor.dist, torch.std, Tensor.std),
)

EQUIVALENTS: dict[Any, Callable[..., Tensor]] = {
    F.hardsigmoid: _hardsigmoid,
    torch.cdist: _cdist,
    F.pdist: _pdist,
    F.multi_margin_loss: _multi_margin_loss,
    F.embedding_bag: _embedding_bag,
    F.gumbel_softmax: _gumbel_softmax,
    F.grid_sample: _grid_sample,
    torch._weight_norm: _weight_norm,
    **PLAIN_POOLING,
    **PLAIN_ATTENTION,
    **PLAIN_RNNS,
    **{norm: partial(_flat_at_zero, norm) for norm in _NORMS},
}
