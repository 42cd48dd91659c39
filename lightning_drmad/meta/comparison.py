"""How good the approximate hypergradient is on the user's own model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, lightning_module
from lightning_drmad.callbacks.drmad import DrMAD
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.meta.data import Data
from lightning_drmad.meta.fits import Fits, TrainerFactory
from lightning_drmad.meta.quiet import quiet
from lightning_drmad.reverse.exact import Exact
from lightning_drmad.reverse.method import Reverse
from lightning_drmad.reverse.vectors import dot, norm


@dataclass(frozen=True)
class Comparison:
    """A hypergradient against the exact one, over all values: 1 and 1 is perfect agreement."""

    cosine: float
    norm_ratio: float


def compare_to_exact(
    trainer_factory: TrainerFactory,
    drmad: DrMAD,
    model: LightningModule,
    train_dataloaders: Any = None,
    val_dataloaders: Any = None,
    *,
    datamodule: LightningDataModule | None = None,
) -> Comparison:
    """Fit twice from the same start, with `Exact()` and with the callback's own method. The model keeps its weights."""
    data = Data.of(train_dataloaders, val_dataloaders, None, datamodule)
    with quiet():
        fits, values = Fits(trainer_factory, drmad, lightning_module(model), data), dict(drmad.values)

        def hypergradients(reverse: Reverse, replays_bitwise: bool | None) -> dict[str, Tensor]:
            drmad.values = {key: value.clone() for key, value in values.items()}
            fits.train(fits.new_trainer(), data, FitPlan(reverse=reverse, replays_bitwise=replays_bitwise))
            fits.start.weights.update(drmad.outcome().first_lazy_values)
            return drmad.hypergradients

        try:
            exact = hypergradients(Exact(), None)
            own = hypergradients(drmad.reverse, drmad.outcome().replays_bitwise)
        finally:
            fits.rewind_model()
    first, second = ([found[key].double() for key in exact] for found in (own, exact))
    return Comparison(float(dot(first, second) / (norm(first) * norm(second))), float(norm(first) / norm(second)))
