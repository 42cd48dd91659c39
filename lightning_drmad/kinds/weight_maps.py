"""The kinds of hyperparameter that reparametrise the weights linearly, as `w = A(θ) z`: `Scale` and `Sharing`.

The optimizer and the penalties act on z, which starts at the model's first weights. Between updates the model holds w,
so it needs no edit and its checkpoints load without this library.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.kind import Bounds, Layout, checked_bounds
from lightning_drmad.kinds.per_parameter import Grouped, PerParameter


class WeightMap(PerParameter):
    """The base class of maps `w = A z` from a trained tensor to a weight, which are linear in both z and A."""

    tunes_online = False

    @abstractmethod
    def apply(self, coefficient: Tensor, x: Tensor) -> Tensor:
        """Return `A x`, where A is the coefficient."""

    @abstractmethod
    def transpose(self, coefficient: Tensor, y: Tensor) -> Tensor:
        """Return `Aᵀ y`."""

    @abstractmethod
    def outer(self, coefficient: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Return the derivative of `y · A x` by the coefficient."""


class Scale(Grouped, WeightMap):
    """A tuned scale for each group of weights: the optimizer trains z, and the model's weights are `z · exp(θ)`.

    The DrMAD authors tuned this form as "per-neuron L2". Choose it to follow them, and otherwise prefer `L2`: a scale
    changes its group's initial size and learning rate as well as its effective penalty.

    It needs no edit to the model, and keeps a second copy of the covered weights. `Online` cannot tune it, and a
    parameter can have only one `Scale` or `Sharing`.

    Args:
        per: Which weights share a scale: "neuron" (those of one input unit or channel, or one row of an embedding),
            "output" (those of one output unit), "weight", "layer" or "global".
        init: The starting scale, which must be positive.
        params: Shell-style patterns for the names of the parameters to scale. By default, every trainable parameter of
            two or more dimensions.
        bounds: The lowest and highest scale that tuning may reach, with None for no limit.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import DrMAD, Scale
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"scale": Scale()})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["scale/net.0.weight"].shape
        torch.Size([8])
    """

    unit = "scale"

    @classmethod
    def in_unit(cls, value: Tensor) -> Tensor:
        return value.exp()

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
    """Soft weight sharing between tasks: the optimizer trains z, and the model's weights are `θ z` for a matrix θ.

    Choose it for a multi-task model that stacks its tasks' weights along dimension 0, to learn which tasks should
    share. Each covered parameter has its own square matrix, which starts at `(1 − init) · I + init / tasks`.

    It keeps a second copy of the covered weights, and multiplies by the matrix in each step. `Online` cannot tune it,
    and a parameter can have only one `Scale` or `Sharing`.

    Args:
        init: How much is shared at the start, from 0 (nothing) to 1 (all tasks have the same weights).
        params: Shell-style patterns for the names of the parameters to share. By default, every trainable parameter of
            two or more dimensions.
        bounds: The lowest and highest entry of the matrix that tuning may reach, with None for no limit.

    Example:
        Here the 16 rows of the first layer stand in for tasks.

        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import DrMAD, Sharing
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"sharing": Sharing(init=0.2, params="net.0.weight")})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["sharing/net.0.weight"].shape
        torch.Size([16, 16])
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
