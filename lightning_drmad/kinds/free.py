"""The kind of hyperparameter that the model uses in its own code, and `self.hyper`, from which it reads it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import MappingProxyType
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.patches import shadowed
from lightning_drmad.kinds.kind import Bounds, Layout, OnStep, Pace, checked_bounds, number_in


class Free(OnStep):
    """A tensor of any shape that the model's own code reads as `self.hyper[name]`.

    Choose it for anything differentiable that no other kind covers, such as a noise level or the weight of a loss term.
    The tensor is tuned directly, not by its logarithm, and its key is its name.

    It needs an edit to the model. Read `self.hyper[name]` inside the step each time, and keep it a tensor: anything
    derived from it earlier, or converted to a float, carries no derivative.

    Args:
        init: The starting value, which also sets the shape and the default size of a tuning step.
        bounds: The lowest and highest value that tuning may reach, with None for no limit.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import DrMAD, Free
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> class Damped(ToyModel):
        ...     def training_step(self, batch, batch_idx):
        ...         output_size = self.net(batch[0]).square().mean()
        ...         return super().training_step(batch, batch_idx) + self.hyper["damping"] * output_size
        >>> drmad = DrMAD({"damping": Free(0.1, bounds=(0, None))})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(Damped(), ToyData())
        >>> list(drmad.hypergradients)
        ['damping']
    """

    read_by_model = may_scale_loss = True

    def __init__(self, init: Tensor | float | Sequence[float], *, bounds: Bounds = (None, None)) -> None:
        self.init = torch.as_tensor(init, dtype=torch.float64).detach().cpu().clone()
        if not self.init.isfinite().all():
            raise DrMADError(f"A Free value must start finite; got {init!r}.")
        self.bounds = checked_bounds(bounds)
        # Only `init` hints at the scale, so a step is a tenth of a large `init`, and at most half of a small one.
        size = float(self.init.square().mean().sqrt()) or 1.0
        self.pace = Pace(min(0.1 * max(size, 1.0), size / 2))

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        return {name: self.init}

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        return {name: number_in(values[name])} if values[name].numel() == 1 else {}

    def applied(self, name: str, values: Mapping[str, Tensor], module: nn.Module) -> AbstractContextManager[None]:
        return nullcontext()  # the value is in `self.hyper` already


class Hyper(dict[str, Tensor]):
    """The dict behind `self.hyper`, which explains a missing name instead of raising `KeyError`."""

    _readers: Mapping[str, set[str]] = MappingProxyType({})

    @contextmanager
    def offering(self, name: str, weights: Tensor, read: set[str]) -> Iterator[None]:
        """A context in which it also holds a batch's example weights. If they are read, `name` is added to `read`."""
        self[name] = weights
        try:
            with shadowed(self, "_readers", {**self._readers, name: read}):
                yield
        finally:
            self.pop(name, None)

    def __getitem__(self, name: str) -> Tensor:
        if name in self._readers:
            self._readers[name].add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __missing__(self, name: str) -> NoReturn:
        raise DrMADError(
            f"self.hyper has no {name!r} here (it has {list(self)}). It holds each Free value that was declared, and "
            "ExampleWeights inside training_step only. Declare the name, and give the Trainer its callback."
        )
