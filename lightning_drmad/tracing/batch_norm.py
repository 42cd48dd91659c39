"""Training-mode BatchNorm, with a second derivative that takes fewer passes over the data than torch's.

For the normalised input x̂, its inverse deviation r, and means ⟨·⟩ over each channel, the gradient by the input is

    scale · r · P(g)        P(z) = z − ⟨z⟩ − x̂ ⟨z x̂⟩
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from lightning_drmad.tracing.saving import is_plain

_TORCHS_OWN = torch.batch_norm


def by_channel(vector: Tensor, like: Tensor) -> Tensor:
    return vector.view(-1, *(1,) * (like.ndim - 2))


def batch_norm(*arguments: Any, **options: Any) -> Tensor:
    """In place of `torch.batch_norm`, as `nn.functional.batch_norm` calls it."""
    if options or not (arguments[5] and torch.is_grad_enabled() and is_plain(arguments[0]) and arguments[0].numel()):
        return _TORCHS_OWN(*arguments, **options)
    x, scale, shift, running_mean, running_variance, _, momentum, eps, _ = arguments
    if scale is None or shift is None or scale.dtype != x.dtype or not isinstance(momentum, float):
        return _TORCHS_OWN(*arguments)
    return _Normalise.apply(x, scale, shift, running_mean, running_variance, momentum, eps)


class _Normalise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        x, scale, shift, running_mean, running_variance, momentum, ctx.eps = arguments
        y, mean, r = torch.native_batch_norm(x, scale, shift, running_mean, running_variance, True, momentum, ctx.eps)
        ctx.save_for_backward(x, scale, mean, r)
        return y

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        return *_Gradient.apply(g, *ctx.saved_tensors, ctx.eps), None, None, None, None


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, g: Tensor, x: Tensor, scale: Tensor, mean: Tensor, r: Tensor, eps: float) -> Any:
        ctx.save_for_backward(g, x, scale, mean, r)
        ctx.eps = eps
        return torch.ops.aten.native_batch_norm_backward(g, x, scale, None, None, mean, r, True, eps, [True] * 3)

    @staticmethod
    def backward(ctx: Any, u: Tensor, by_scale: Tensor, by_shift: Tensor) -> tuple[Tensor | None, ...]:
        g, x, scale, mean, r = ctx.saved_tensors
        scale, mean, r, by_scale, by_shift = (by_channel(each, x) for each in (scale, mean, r, by_scale, by_shift))

        def average(z: Tensor) -> Tensor:
            return z.mean([0, *range(2, x.ndim)], keepdim=True)

        if torch.is_grad_enabled():  # for a third derivative, the statistics need their graph
            mean = average(x)
            r = (average((x - mean).square()) + ctx.eps).rsqrt()
        normal = (x - mean) * r
        mean_u, mean_g, slope_u, slope_g = average(u), average(g), average(u * normal), average(g * normal)
        covariance = average(u * g) - mean_u * mean_g - slope_u * slope_g

        # Both results are sums of u, g, x̂ and 1, with a factor for each channel.
        gain = scale * r
        of_u, of_g = -gain * r * slope_g, (by_scale - gain * slope_u) * r
        of_normal = -gain * r * covariance - of_u * slope_u - of_g * slope_g
        by_x = (normal * of_normal).sub_(of_u * mean_u + of_g * mean_g).addcmul_(u, of_u).addcmul_(g, of_g)
        by_g = (normal * (by_scale - gain * slope_u)).add_(by_shift - gain * mean_u).addcmul_(u, gain)
        return by_g, by_x, (x.numel() // x.shape[1] * r * covariance).flatten(), None, None, None
