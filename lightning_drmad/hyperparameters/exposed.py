"""Kinds that the model reads itself, as `self.hyper[name]`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NoReturn

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Bounds, Hyperparameter, Layout, Pace, checked_bounds


class Free(Hyperparameter):
    """Any tensor that the model's own steps use. Its key is its name, and it is tuned as it stands.

    Read `self.hyper[name]` inside the step each time: a number derived from it earlier carries no derivative.
    """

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


class ExampleWeights(Hyperparameter):
    """A weight `sigmoid(θ_i)` for each training example, starting at `init`.

    In `training_step`, `self.hyper[name]` holds the weights of the batch's examples; multiply the unreduced loss by
    it. It needs one map-style training DataLoader.
    """

    pace = Pace(1.0, shared_scale=True)

    def __init__(self, *, init: float = 0.5) -> None:
        if not 0 < init < 1:
            raise DrMADError(f"An example's weight lies strictly between 0 and 1; got init={init!r}.")
        self.init = init

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        count = layout.examples()
        if count is None:
            raise DrMADError(
                "ExampleWeights must know which examples each batch holds. Train from one DataLoader that batches "
                "a map-style dataset, not from several loaders or an iterable dataset."
            )
        return {name: torch.full((count,), math.log(self.init / (1 - self.init)), dtype=torch.float64)}

    def of_batch(self, value: Tensor, indices: Sequence[int]) -> Tensor:
        positions = torch.tensor(indices, device=value.device) % len(value)
        # A sparse gradient keeps each reverse step's cost independent of the number of examples. MPS has none.
        return torch.gather(value, 0, positions, sparse_grad=value.is_cpu).sigmoid()


class Hyper(dict[str, Tensor]):
    """The type of `self.hyper`."""

    def __missing__(self, name: str) -> NoReturn:
        raise DrMADError(
            f"self.hyper has no {name!r} here (it has {list(self)}). It holds each Free value that was declared, and "
            "ExampleWeights inside training_step only. Declare the name, and give the Trainer the DrMAD callback."
        )
