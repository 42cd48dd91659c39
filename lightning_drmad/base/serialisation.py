"""Turns tensors and plain data into bytes and back, and reduces settings to such data."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


def to_bytes(content: Any) -> bytes:
    """Serialise tensors, numbers, strings and containers of them."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Any:
    """Load what `to_bytes` wrote, onto the CPU, without running any code from it."""
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def plain_settings(group: Mapping[str, Any]) -> dict[str, Any]:
    """Return a parameter group's settings without its parameters, with tensors turned into Python numbers.

    A scheduler may go on changing a tensor in place, which would alter the record.
    """
    return {name: _plain(value) for name, value in group.items() if name not in ("params", "param_names")}


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.generic):
        return value.tolist()
    return tuple(_plain(part) for part in value) if isinstance(value, tuple | list) else value
