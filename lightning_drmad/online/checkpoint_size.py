"""Keeps `Online`'s copies of the weights from swelling a checkpoint. Only the average is always stored in full."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.base.tensors import bytes_of

_NEGLIGIBLE = 2**20  # bytes
_LEVELS = 127


def is_negligible(tensors: Iterable[Tensor]) -> bool:
    """Whether these are so small that a checkpoint may as well hold them, and so resume bit for bit."""
    return bytes_of(list(tensors)) <= _NEGLIGIBLE


def packed(tensors: Mapping[str, Tensor], near: Mapping[str, Tensor]) -> dict[str, Any]:
    """`tensors`, with each matrix as its difference from the one `near` it, in eight bits with a unit for each row."""
    stored: dict[str, Any] = dict(tensors)
    for name in () if is_negligible(tensors.values()) else tensors.keys() & near.keys():
        if tensors[name].ndim > 1 and tensors[name].numel():
            rows = (tensors[name] - near[name].to(tensors[name])).flatten(1)
            units = rows.abs().amax(1, keepdim=True) / _LEVELS
            if units.isfinite().all():
                stored[name] = {"steps": (rows / units).nan_to_num(0).round().to(torch.int8), "units": units}
    return stored


def unpacked(stored: Mapping[str, Any], near: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        name: x if isinstance(x, Tensor) else near[name] + (x["steps"] * x["units"]).view_as(near[name]).to(near[name])
        for name, x in stored.items()
    }
