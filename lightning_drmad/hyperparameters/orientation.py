"""Which dimension of a custom layer's matrix meets the layer's inputs."""

from __future__ import annotations

import weakref

import torch
from torch import Tensor, nn

_KNOWN: weakref.WeakKeyDictionary[nn.Module, dict[str, bool]] = weakref.WeakKeyDictionary()


def stores_inputs_first(layer: nn.Module, name: str) -> bool:
    """As GPT-2's layers do, where `nn.Linear` stores its outputs first."""
    weight = getattr(layer, name)
    if weight.ndim != 2 or type(layer).__module__.startswith("torch.") or any(True for _ in layer.children()):
        return False
    known = _KNOWN.setdefault(layer, {})
    if name not in known:
        by_trial = _by_trial(layer, name)
        known[name] = _by_attributes(layer, weight) if by_trial is None else by_trial
    return known[name]


def _by_trial(layer: nn.Module, name: str) -> bool | None:
    """An input that is zero but for its first feature reaches one row of the matrix, or one column."""
    for width in dict.fromkeys(getattr(layer, name).shape):
        twin = object.__new__(type(layer))
        vars(twin).update(vars(layer), training=False)
        with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
            vars(twin).update(_parameters=_copies(layer._parameters), _buffers=_copies(layer._buffers))
            weight = getattr(twin, name).requires_grad_()
            inputs = weight.new_zeros(2, width)
            inputs[:, 0] = 1
            try:
                outputs = twin.forward(inputs)
                reached = torch.autograd.grad(outputs, weight, torch.rand(outputs.shape).to(outputs))[0] != 0
            except Exception:  # the layer takes other inputs
                continue
        if (one_row := not reached[1:].any()) != (not reached[:, 1:].any()):
            return one_row
        if len(weight) != weight.shape[1] and {width, outputs.shape[-1]} == set(weight.shape):
            return width == len(weight)
    return None


def _copies(tensors: dict) -> dict[str, Tensor | None]:
    return {name: tensor if tensor is None else tensor.detach().clone() for name, tensor in tensors.items()}


def _by_attributes(layer: nn.Module, weight: Tensor) -> bool:
    (rows, columns), bias = weight.shape, getattr(layer, "bias", None)
    sizes = getattr(layer, "in_features", None), getattr(layer, "out_features", None)
    return rows != columns and (sizes == (rows, columns) or (isinstance(bias, Tensor) and bias.shape == (columns,)))
