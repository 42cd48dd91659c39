"""Puts values where the model reads them, in `self.hyper`."""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor, nn

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter, Layout
from lightning_drmad.hyperparameters.exposed import ExampleWeights, Free, Hyper
from lightning_drmad.hyperparameters.values import of_kind, starting_values
from lightning_drmad.training.loaders import Draws


def expose(module: nn.Module, declared: Mapping[str, Hyperparameter], values: dict[str, Tensor]) -> None:
    """Put the `Free` values into `values` if they are missing, and where the model can read them."""
    if not of_kind(declared, Free) and not of_kind(declared, ExampleWeights):
        return
    if not isinstance(getattr(module, "hyper", Hyper()), Hyper):
        raise DrMADError("The model has its own attribute `hyper`, which is where values are put. Rename it.")
    free = starting_values(of_kind(declared, Free), Layout(module), values)
    values.update(free)
    vars(module)["hyper"] = Hyper(free)


def expose_example_weights(
    module: nn.Module, kinds: Mapping[str, ExampleWeights], values: Mapping[str, Tensor], draws: Draws | None
) -> None:
    for name, kind in kinds.items():
        assert draws is not None and draws[0] is not None
        vars(module)["hyper"][name] = kind.of_batch(values[name], draws[0].rows())
