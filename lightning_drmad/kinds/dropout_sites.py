"""Finds the rates of dropout that a model holds, in layers or as plain floats."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import torch
from torch import nn

_LAYERS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)
# transformers' attention layers pass these to their kernel, whether or not they also have dropout layers.
_OF_ATTENTION = ("attention_dropout", "attn_dropout", "dropout_prob")


class Site(NamedTuple):
    """One rate of dropout: the path of the module that holds it, its attribute there, and the model's own number."""

    path: tuple[str, ...]
    attribute: str
    rate: float

    def layer_in(self, module: nn.Module) -> nn.Module:
        return reduce(getattr, self.path, module)


def rates_of_dropout(module: nn.Module) -> dict[str, Site]:
    """Every rate of dropout in the model that is below 1, by the name under which a user would look for it."""
    found = {}
    for path, layer in module.named_modules():
        if isinstance(layer, torch.jit.ScriptModule) or (isinstance(layer, nn.RNNBase) and layer.num_layers == 1):
            continue
        names = tuple(path.split(".")) if path else ()
        if isinstance(layer, _LAYERS):
            found[path] = Site(names, "p", float(layer.p))
        else:
            found |= {f"{path}.{name}".lstrip("."): Site(names, name, rate) for name, rate in _floats_of(layer).items()}
    return {key: site for key, site in found.items() if 0 <= site.rate < 1}


def _floats_of(layer: nn.Module) -> dict[str, float]:
    rates = {name: float(x) for name, x in vars(layer).items() if "dropout" in name and isinstance(x, float)}
    # A layer that has dropout layers of its own often keeps a copy of their rate, which nothing reads.
    has_layers = any(isinstance(child, _LAYERS) for child in layer.children())
    is_attention = "attention_dropout" in rates or (
        "Attention" in type(layer).__name__ and rates.keys() & _OF_ATTENTION
    )
    return rates if is_attention or not has_layers else {}
