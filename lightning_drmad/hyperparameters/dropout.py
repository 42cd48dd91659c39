"""The kind of hyperparameter that tunes the rates of dropout, and the derivative by such a rate.

Dropout adds noise whose size is `s = √(p / (1 − p))`. A drawn mask has no derivative by p, so the derivative is taken
by that size: an operation's output is written as its noiseless output plus s times the rest. θ is the logit of p, which
makes s equal to `exp(θ / 2)`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from fnmatch import fnmatchcase
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Bounds, Layout, OnStep, Pace, checked_bounds, is_rounding_of, number_in
from lightning_drmad.patches import Patch, all_shadowed

_LOWEST, _HIGHEST = 0.002, 0.8  # the default bounds; the way back from a lower rate would take too many updates
_START_FOR_ZERO = 0.01
_LAYERS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)


class _Site(NamedTuple):
    """One rate of dropout: the path of the module that holds it, its attribute there, and the model's own number."""

    path: tuple[str, ...]
    attribute: str
    rate: float


class DropoutRate(OnStep):
    """The model's rates of dropout, each tuned on its own.

    It needs no edit to the model. It finds dropout layers of every dimension, and the rates that attention, RNN and
    transformer layers keep, Hugging Face's included: any float attribute with "dropout" in its name. The tuned rates
    act in training steps only. A key is the declared name and the layer's, such as "dropout/net.2".

    The derivative is an estimate, even under `Exact`, because a drawn mask does not change smoothly with its rate.

    Args:
        modules: Shell-style patterns for the names of the layers. By default it takes every layer whose rate is above
            zero, or every layer if there is none such.
        init: The starting rate. By default each layer's own, or 0.01 where that is zero.
        bounds: The lowest and highest rate that tuning may reach. They are 0.002 and 0.8 where they are None.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from torch import nn
        >>> from lightning_drmad import DropoutRate, Online
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> model, online = ToyModel(), Online({"dropout": DropoutRate()})
        >>> _ = model.net.insert(2, nn.Dropout(0.3))
        >>> Trainer(max_steps=40, callbacks=[online], logger=False, enable_checkpointing=False).fit(model, ToyData())
        >>> list(online.result.settings)
        ['dropout/net.2']
    """

    pace = Pace(0.5)
    warm_starts = drawn_back = True
    follows_autograd = False

    def __init__(
        self, *, modules: str | Sequence[str] | None = None, init: float | None = None, bounds: Bounds = (None, None)
    ) -> None:
        lower, upper = checked_bounds(bounds)
        for rate in (init, lower or None, upper):
            if rate is not None and not (isinstance(rate, int | float) and 0 < rate < 1):
                raise DrMADError(f"A rate of dropout must be above 0 and below 1; got {rate!r}.")
        self.modules = [modules] if isinstance(modules, str) else modules and list(modules)
        self.init, self.bounds = init, (_logit(lower or _LOWEST), _logit(upper or _HIGHEST))
        self._sites: dict[str, _Site] = {}  # by the end of the key, once bound

    def bound_to(self, module: nn.Module) -> DropoutRate:
        found = rates_of_dropout(module)
        if self.modules:
            sites = {key: site for key, site in found.items() if any(fnmatchcase(key, p) for p in self.modules)}
        else:
            sites = {key: site for key, site in found.items() if site.rate} or found
        if not sites:
            raise DrMADError(
                f"No rate of dropout matches {self.modules}. The model has {list(found)[:5]}; match one of those."
                if found
                else "The model has no dropout for DropoutRate to tune. Add an nn.Dropout, or remove the declaration."
            )
        return self._copy_with(_sites=sites)

    def _start(self, site: _Site) -> float:
        return self.init or site.rate or _START_FOR_ZERO

    def _rate(self, site: _Site, value: Tensor) -> float:
        theta, start = number_in(value), self._start(site)
        return start if is_rounding_of(theta, _logit(start)) else 1 / (1 + math.exp(-theta))

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        starts = {key: _logit(self._start(site)) for key, site in self._sites.items()}
        return {f"{name}/{key}": torch.tensor(start, dtype=torch.float64) for key, start in starts.items()}

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        return {f"{name}/{key}": self._rate(site, values[f"{name}/{key}"]) for key, site in self._sites.items()}

    def applied(self, name: str, values: Mapping[str, Tensor], module: nn.Module) -> AbstractContextManager[None]:
        rates: list[Patch] = []
        for key, site in self._sites.items():
            layer, value = reduce(getattr, site.path, module), values[f"{name}/{key}"]
            if getattr(layer, site.attribute) == site.rate:  # a rate that a hook has changed is left to the hook
                rate = self._rate(site, value)
                rates.append((layer, site.attribute, _TunedRate(rate, value) if value.requires_grad else rate))
        return _with_derivative(rates) if value.requires_grad else all_shadowed(rates)

    def advice_if_unused(self, name: str) -> str:
        return "That dropout never acts in training. If the layer is in eval mode by mistake, call model.train()."


def rates_of_dropout(module: nn.Module) -> dict[str, _Site]:
    """Every rate of dropout in the model that is below 1, by the name under which a user would look for it."""
    found = {}
    for path, layer in module.named_modules():
        if isinstance(layer, torch.jit.ScriptModule) or (isinstance(layer, nn.RNNBase) and layer.num_layers == 1):
            continue
        names = tuple(path.split(".")) if path else ()
        if isinstance(layer, _LAYERS):
            found[path] = _Site(names, "p", layer.p)
        # A layer that has dropout layers of its own often keeps a copy of their rate, which nothing reads.
        elif not any(isinstance(child, _LAYERS) for child in layer.children()) or "attention_dropout" in vars(layer):
            rates = {name: x for name, x in vars(layer).items() if "dropout" in name and isinstance(x, float)}
            found |= {f"{path}.{name}".lstrip("."): _Site(names, name, rate) for name, rate in rates.items()}
    return {key: site for key, site in found.items() if 0 <= site.rate < 1}


def _logit(rate: float) -> float:
    return math.log(rate / (1 - rate))


@contextmanager
def _with_derivative(rates: list[Patch]) -> Iterator[None]:
    with all_shadowed(rates), _NoiseSize():
        yield


class _TunedRate(float):
    """A rate that carries its θ into whichever function of torch it is passed to."""

    value: Tensor

    def __new__(cls, rate: float, value: Tensor) -> _TunedRate:
        self = super().__new__(cls, rate)
        self.value = value
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class _NoiseSize(TorchFunctionMode):
    """A context that gives a derivative by θ to each function that takes a `_TunedRate`. Outputs do not change."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        rate = next((each for each in (*args, *kwargs.values()) if type(each) is _TunedRate), None)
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
