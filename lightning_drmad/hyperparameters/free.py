"""A tensor that the model reads itself, as `self.hyper[name]`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn

import torch
from torch import Tensor, nn

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Bounds, Layout, OnStep, Pace, checked_bounds


class Free(OnStep):
    """Any tensor that the model's own steps use. Its key is its name, and it is tuned as it stands.

    Read `self.hyper[name]` inside the step each time: a number derived from it earlier carries no derivative.
    """

    read_by_model = True

    def __init__(self, init: Tensor | float | Sequence[float], *, bounds: Bounds = (None, None)) -> None:
        self.init = torch.as_tensor(init, dtype=torch.float64).detach().cpu().clone()
        if not self.init.isfinite().all():
            raise DrMADError(f"A Free value must start finite; got {init!r}.")
        self.bounds = checked_bounds(bounds)
        # Its scale is known only from its start: a tenth of a large one, and at most half of a small one.
        size = float(self.init.square().mean().sqrt()) or 1.0
        self.pace = Pace(min(0.1 * max(size, 1.0), size / 2))

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        return {name: self.init}

    def applied(self, name: str, values: Mapping[str, Tensor], module: nn.Module) -> AbstractContextManager[None]:
        return nullcontext()  # the value is in `self.hyper` already


class Hyper(dict[str, Tensor]):
    """The type of `self.hyper`."""

    def __missing__(self, name: str) -> NoReturn:
        raise DrMADError(
            f"self.hyper has no {name!r} here (it has {list(self)}). It holds each Free value that was declared, and "
            "ExampleWeights inside training_step only. Declare the name, and give the Trainer the DrMAD callback."
        )
