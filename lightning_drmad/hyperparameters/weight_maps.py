"""Linear reparametrisations `w = A(θ) z`.

The optimizer and the penalties act on z, which starts at the model's first weights. The model itself always holds w,
so it needs no edit and its checkpoints load without this library.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Bounds, Layout, checked_bounds
from lightning_drmad.hyperparameters.per_parameter import Grouped, PerParameter


class WeightMap(PerParameter):
    """A map from trained tensors to the model's weights that is linear in the tensor and in its coefficient A."""

    tunes_online = False

    @abstractmethod
    def apply(self, coefficient: Tensor, x: Tensor) -> Tensor:
        """`A x`."""

    @abstractmethod
    def transpose(self, coefficient: Tensor, y: Tensor) -> Tensor:
        """`Aᵀ y`."""

    @abstractmethod
    def outer(self, coefficient: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """The derivative of `y · A x` with respect to the coefficient."""


class Scale(Grouped, WeightMap):
    """Weights are `z · exp(θ_g)`: the form the DrMAD authors tuned as "per-neuron L2".

    A scale sets its group's initial size and learning rate as well as its effective penalty. `init` and `bounds`
    are scales, `exp(θ)`; `per` and `params` are as for `L2`.
    """

    def __init__(
        self,
        *,
        per: str = "neuron",
        init: float = 1.0,
        params: str | Sequence[str] | None = None,
        bounds: Bounds = (None, None),
    ) -> None:
        super().__init__(per=per, init=init, params=params, bounds=bounds)

    def apply(self, coefficient: Tensor, x: Tensor) -> Tensor:
        return coefficient * x

    def transpose(self, coefficient: Tensor, y: Tensor) -> Tensor:
        return coefficient * y

    def outer(self, coefficient: Tensor, y: Tensor, x: Tensor) -> Tensor:
        return (y * x).sum_to_size(coefficient.shape)


class Sharing(WeightMap):
    """Weights are `T z` for a learned square matrix T: soft sharing between tasks stacked along dimension 0.

    T starts at `(1 − init) · I + init / tasks`, so `init=0` is no sharing and `init=1` ties every task together.
    Each covered parameter has its own matrix.
    """

    def __init__(
        self, *, init: float = 0.5, params: str | Sequence[str] | None = None, bounds: Bounds = (None, None)
    ) -> None:
        super().__init__(params)
        if not 0 <= init <= 1:
            raise DrMADError(f"Sharing's init is the shared fraction, so it must be from 0 to 1; got {init!r}.")
        self.init = init
        self.bounds = checked_bounds(bounds)

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        values = {}
        for parameter, key in self.keys(name, layout.module).items():
            tasks = len(layout.module.get_parameter(parameter))
            values[key] = (1 - self.init) * torch.eye(tasks, dtype=torch.float64) + self.init / tasks
        return values

    def apply(self, coefficient: Tensor, x: Tensor) -> Tensor:
        return torch.tensordot(coefficient, x, dims=1)

    def transpose(self, coefficient: Tensor, y: Tensor) -> Tensor:
        return torch.tensordot(coefficient.T, y, dims=1)

    def outer(self, coefficient: Tensor, y: Tensor, x: Tensor) -> Tensor:
        return y.reshape(len(y), -1) @ x.reshape(len(x), -1).T
