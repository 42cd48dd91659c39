"""Gives dropout a derivative by its rate, and a form in which a compiled step can take a changing rate.

Dropout adds noise whose size is `s = √(p / (1 − p))`. A drawn mask has no derivative by p, so the derivative is taken
by that size: an operation's output is written as its noiseless output plus s times the rest. θ is the logit of p, which
makes s equal to `exp(θ / 2)`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from lightning_drmad.base.patches import Patch, all_shadowed
from lightning_drmad.kinds.kind import number_in

#: For each plain dropout layer's `forward`, the dimensions along which its mask varies.
_VARYING: dict[Any, slice] = {
    nn.Dropout.forward: slice(None),
    nn.Dropout1d.forward: slice(-1),
    nn.Dropout2d.forward: slice(2),
    nn.Dropout3d.forward: slice(-3),
}


def takes_tensor_rate(layer: nn.Module) -> bool:
    return type(layer).forward in _VARYING


def with_tensor_rate(layer: nn.Module, theta: Tensor) -> list[Patch]:
    """The patches under which a layer takes its rate from θ. A float that changed would make dynamo compile again."""
    varying = _VARYING[type(layer).forward].stop
    return [(layer, "forward", MethodType(_forward, layer)), (layer, "theta", theta), (layer, "varying", varying)]


def _forward(layer: Any, input: Tensor) -> Tensor:
    if not layer.training:
        return input
    theta, varying = layer.theta, input.shape[: layer.varying]
    rate = theta.detach().sigmoid()
    draws = torch.rand(*varying, *(1,) * (input.ndim - len(varying)), device=input.device, dtype=torch.float32)
    factors = (draws >= rate) / (1 - rate)
    if theta.requires_grad:
        factors = factors + (theta - theta.detach()) / 2 * (factors - 1)
    return input.mul_(factors) if layer.inplace else (input * factors).to(input.dtype)


@contextmanager
def with_derivative(rates: list[Patch]) -> Iterator[None]:
    with all_shadowed(rates), _NoiseSize():
        yield


class TunedRate(float):
    """A rate that carries its θ into whichever function of torch it is passed to."""

    value: Tensor

    def __new__(cls, rate: float, value: Tensor) -> TunedRate:
        self = super().__new__(cls, rate)
        self.value = value
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class _NoiseSize(TorchFunctionMode):
    """A context that gives a derivative by θ to each function that takes a `TunedRate`. Outputs do not change."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        rate = next((each for each in (*args, *kwargs.values()) if type(each) is TunedRate), None)
        if rate is None:
            return func(*args, **kwargs)

        def at(number: float) -> Any:
            given = {key: number if each is rate else each for key, each in kwargs.items()}
            given |= {"inplace": False} if "inplace" in given else {}
            return func(*(number if each is rate else each for each in args), **given)

        noisy = at(float(rate))
        if not torch.is_grad_enabled() or kwargs.get("training") is False:
            return noisy
        growth = (rate.value - number_in(rate.value)) / 2  # zero, with the derivative of s over s

        def scaled(drawn: Any, noiseless: Any) -> Any:
            return drawn + growth.to(drawn) * (drawn - noiseless) if isinstance(drawn, Tensor) else drawn

        output = tree_map(scaled, noisy, at(0.0))
        return args[0].copy_(output) if kwargs.get("inplace") else output
