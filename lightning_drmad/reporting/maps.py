"""Values that belong to the pixels of an image."""

from __future__ import annotations

import math
from collections.abc import Mapping

from torch import Tensor

_SMALLEST_IMAGE = 8


def input_map(values: Mapping[str, Tensor]) -> tuple[str, Tensor] | None:
    """The first layer's values as a square image, with their key, if their count makes one."""
    for key, value in values.items():
        if "/" in key:
            side = math.isqrt(value.numel())
            is_image = value.ndim == 1 and side * side == len(value) and side >= _SMALLEST_IMAGE
            return (key, value.reshape(side, side)) if is_image else None
    return None
