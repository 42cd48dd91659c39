"""The kind of hyperparameter that tunes the rates of dropout. θ is the logit of a rate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from lightning_drmad.autodiff.compilation import compiled_layers
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.patches import Patch, all_shadowed
from lightning_drmad.kinds.dropout_noise import (
    TunedRate,
    takes_tensor_rate,
    with_derivative,
    with_tensor_rate,
)
from lightning_drmad.kinds.dropout_sites import Site, rates_of_dropout
from lightning_drmad.kinds.kind import Bounds, Layout, OnStep, Pace, checked_bounds, is_rounding_of, number_in

_LOWEST, _HIGHEST = 0.002, 0.8  # the default bounds; the way back from a lower rate would take too many updates


class DropoutRate(OnStep):
    """The model's rates of dropout, each tuned on its own.

    It needs no edit to the model. It finds dropout layers of every dimension, and the rates that attention, RNN and
    transformer layers keep, Hugging Face's included: any float attribute with "dropout" in its name. The tuned rates
    act in training steps only. A key is the declared name and the layer's, such as "dropout/net.2".

    Under `torch.compile`, it tunes the dropout layers alone. The other rates are constants of the compiled kernels.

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
    stride = -math.log(10)
    _start_for_zero = 0.01
    warm_starts = drawn_back = rises_slowly = True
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
        self._sites: dict[str, Site] = {}  # by the end of the key, once bound
        self._compiled: set[str] = set()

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
        compiled = compiled_layers(module)
        return self._copy_with(_sites=sites, _compiled={k for k, x in sites.items() if x.layer_in(module) in compiled})

    def neutral(self) -> DropoutRate:
        return self._copy_with(init=None, _start_for_zero=1e-30)

    def _start(self, site: Site) -> float:
        return self.init or site.rate or self._start_for_zero

    def _rate(self, site: Site, value: Tensor) -> float:
        theta, start = number_in(value), self._start(site)
        return start if is_rounding_of(theta, _logit(start)) else 1 / (1 + math.exp(-theta))

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        starts = {key: _logit(self._start(site)) for key, site in self._sites.items()}
        return {f"{name}/{key}": torch.tensor(start, dtype=torch.float64) for key, start in starts.items()}

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        return {f"{name}/{key}": self._rate(site, values[f"{name}/{key}"]) for key, site in self._sites.items()}

    def applied(self, name: str, values: Mapping[str, Tensor], module: nn.Module) -> AbstractContextManager[None]:
        patches: list[Patch] = []
        for key, site in self._sites.items():
            layer, value = site.layer_in(module), values[f"{name}/{key}"]
            if getattr(layer, site.attribute) != site.rate:  # a rate that a hook has changed is left to the hook
                continue
            if key in self._compiled and takes_tensor_rate(layer):
                patches += with_tensor_rate(layer, value)
            else:
                rate, moves = self._rate(site, value), value.requires_grad and key not in self._compiled
                patches.append((layer, site.attribute, TunedRate(rate, value) if moves else rate))
        return with_derivative(patches) if value.requires_grad else all_shadowed(patches)

    def advice_if_unused(self, name: str) -> str:
        if self._compiled:
            return "Under torch.compile, only a rate that acts through a call of an nn.Dropout layer can change."
        return "That dropout never acts in training. If the layer is in eval mode by mistake, call model.train()."


def _logit(rate: float) -> float:
    return math.log(rate / (1 - rate))
