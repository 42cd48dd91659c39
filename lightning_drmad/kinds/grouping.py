"""Selects the parameters that a hyperparameter covers, and groups their entries so that a group shares one value."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError, is_no_answer

GROUPINGS = ("neuron", "output", "weight", "layer", "global")
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d, nn.Embedding, nn.EmbeddingBag)
_INPUTS_FIRST_CACHE: weakref.WeakKeyDictionary[nn.Module, dict[str, bool]] = weakref.WeakKeyDictionary()


def select_parameters(module: nn.Module, patterns: Sequence[str] | None) -> dict[str, nn.Parameter]:
    """Return the trainable parameters that match `patterns`, by name.

    Without patterns, they are those of two or more dimensions. A tied parameter matches under any of its names, and is
    returned once.
    """
    trainable = {name: p for name, p in module.named_parameters() if _trainable(p)}
    if patterns is None:
        selected = {name: p for name, p in trainable.items() if p.ndim >= 2}
        if not selected:
            raise DrMADError(
                "The model has no trainable parameter of two or more dimensions, which is what is covered by default. "
                f"Choose from {_listed(list(trainable))} with params=."
            )
        return selected
    aliases = [(name, p) for name, p in module.named_parameters(remove_duplicate=False) if _trainable(p)]
    matched: set[int] = set()
    for pattern in patterns:
        found = {id(p) for name, p in aliases if name == pattern or fnmatchcase(name, pattern)}
        if not found:
            raise DrMADError(
                f"The pattern {pattern!r} matches no trainable parameter. Patterns are shell-style, such as "
                f"'encoder.*.weight'. The model has {_listed(list(trainable))}."
            )
        matched |= found
    return {name: p for name, p in trainable.items() if id(p) in matched}


def _trainable(parameter: nn.Parameter) -> bool:
    return parameter.requires_grad and not nn.parameter.is_lazy(parameter)


def as_patterns(params: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Return the user's `params` argument as a tuple of patterns, or None for the default selection."""
    if params is None:
        return None
    patterns = (params,) if isinstance(params, str) else tuple(params)
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise DrMADError("params= takes one or more name patterns as strings, or None for every weight matrix.")
    return patterns


def _listed(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "") or "none"


@dataclass(frozen=True)
class Grouping:
    """The way in which a tensor of values is spread over the entries of one parameter.

    The values have `shape`, and are reshaped to `broadcast_shape`. In a grouped convolution, each row of the result is
    then repeated `rows_per_block` times.
    """

    shape: tuple[int, ...]
    broadcast_shape: tuple[int, ...]
    rows_per_block: int = 1

    def spread(self, values: Tensor) -> Tensor:
        """Return `values` laid out to broadcast against the parameter."""
        laid_out = values.reshape(self.broadcast_shape)
        return laid_out if self.rows_per_block == 1 else laid_out.repeat_interleave(self.rows_per_block, dim=0)


def grouping_of(module: nn.Module, name: str, per: str, *, old_axes: bool) -> Grouping:
    """Return the grouping of the parameter `name` for the user's choice of `per`.

    With `old_axes`, custom layers are not examined, but assumed to store their outputs first, as `nn.Linear` does.
    """
    shape = tuple(module.get_parameter(name).shape)
    if per in ("layer", "global"):
        return Grouping((), ())
    if per == "weight" or len(shape) < 2:
        return Grouping(shape, shape)
    owner = module.get_submodule(name.rpartition(".")[0])
    inputs_first = isinstance(owner, _TRANSPOSED) or (not old_axes and stores_inputs_first(owner, name.split(".")[-1]))
    trailing = (1,) * (len(shape) - 2)
    if (per == "neuron") == inputs_first:
        return Grouping((shape[0],), (shape[0], 1, *trailing))
    # In a grouped convolution, dimension 1 counts the channels of one block of rows only.
    blocks = owner.groups if isinstance(owner, nn.modules.conv._ConvNd) else 1
    return Grouping((blocks * shape[1],), (blocks, shape[1], *trailing), shape[0] // blocks if blocks > 1 else 1)


def stores_inputs_first(layer: nn.Module, name: str) -> bool:
    """Return whether a custom layer's matrix has the shape (inputs, outputs), as in GPT-2 but unlike `nn.Linear`."""
    weight = getattr(layer, name)
    if weight.ndim != 2 or type(layer).__module__.startswith("torch.") or any(True for _ in layer.children()):
        return False
    known = _INPUTS_FIRST_CACHE.setdefault(layer, {})
    if name not in known:
        by_trial = _inputs_first_by_trial(layer, name)
        known[name] = _inputs_first_by_attributes(layer, weight) if by_trial is None else by_trial
    return known[name]


def _inputs_first_by_trial(layer: nn.Module, name: str) -> bool | None:
    """Run a copy of the layer to find its input dimension. Return None if the trial does not settle it.

    An input that is zero except for its first feature gives a gradient to only one row, or one column, of the matrix.
    """
    for width in dict.fromkeys(getattr(layer, name).shape):
        duplicate = object.__new__(type(layer))
        vars(duplicate).update(vars(layer), training=False)
        with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
            vars(duplicate).update(_parameters=_copies(layer._parameters), _buffers=_copies(layer._buffers))
            weight = getattr(duplicate, name).requires_grad_()
            inputs = weight.new_zeros(2, width)
            inputs[:, 0] = 1
            try:
                outputs = duplicate.forward(inputs)
                reached = torch.autograd.grad(outputs, weight, torch.rand(outputs.shape).to(outputs))[0] != 0
            except Exception as error:  # the layer takes other inputs
                if is_no_answer(error):
                    raise
                continue
        if (one_row := not reached[1:].any()) != (not reached[:, 1:].any()):
            return one_row
        if len(weight) != weight.shape[1] and {width, outputs.shape[-1]} == set(weight.shape):
            return width == len(weight)
    return None


def _copies(tensors: dict) -> dict[str, Tensor | None]:
    return {name: tensor if tensor is None else tensor.detach().clone() for name, tensor in tensors.items()}


def _inputs_first_by_attributes(layer: nn.Module, weight: Tensor) -> bool:
    """Guess from the layer's `in_features` and `out_features`, or from the length of its bias."""
    (rows, columns), bias = weight.shape, getattr(layer, "bias", None)
    sizes = getattr(layer, "in_features", None), getattr(layer, "out_features", None)
    return rows != columns and (sizes == (rows, columns) or (isinstance(bias, Tensor) and bias.shape == (columns,)))
