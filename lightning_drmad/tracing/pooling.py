"""Max pooling as a search and a `gather`: it has a second derivative on every device, and is quicker on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from lightning_drmad.tracing.device_equivalents import lacks_second_derivatives
from lightning_drmad.tracing.saving import is_plain

_FEWEST_CHANNELS = 8  # one vector register's worth


def _with_indices(input: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
    searched = input.detach()
    if _is_quicker_by_channel(input):
        searched = searched.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
    elif not lacks_second_derivatives(input.device):
        return F.max_pool2d_with_indices(input, *args, **kwargs)
    places = F.max_pool2d_with_indices(searched, *args, **kwargs)[1].contiguous()
    return input.flatten(-2).gather(-1, places.flatten(-2)).view_as(places), places


def _values(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    gathers = _is_quicker_by_channel(input) or lacks_second_derivatives(input.device)
    return _with_indices(input, *args, **kwargs)[0] if gathers else F.max_pool2d(input, *args, **kwargs)


def _is_quicker_by_channel(x: Tensor) -> bool:
    """The CPU's search is vectorised only where the channels come last in memory."""
    return x.is_cpu and is_plain(x) and x.ndim == 4 and x.shape[1] >= _FEWEST_CHANNELS and x.is_contiguous()


POOLING: dict[Any, Callable[..., Any]] = {F.max_pool2d: _values, F.max_pool2d_with_indices: _with_indices}
