"""How good the approximate hypergradient is on the user's own model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, lightning_module
from lightning_drmad.reverse.exact import Exact
from lightning_drmad.reverse.method import Reverse
from lightning_drmad.tensors import dot, norm
from lightning_drmad.tuning.drmad import DrMAD
from lightning_drmad.tuning.outer.data import Data
from lightning_drmad.tuning.outer.fits import Fits, TrainerFactory
from lightning_drmad.tuning.outer.meta_step import OptimizerFactory, reverse_to_tune_with, takes_two_levels
from lightning_drmad.tuning.outer.quiet import quiet
from lightning_drmad.tuning.plan import FitPlan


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
    optimizer: OptimizerFactory | None = None,
) -> Comparison:
    """Compare the hypergradient that `MetaTrainer` would tune with to the exact one.

    It fits twice from the same start, and the model keeps its weights. With `optimizer`, as with `MetaTrainer`'s, the
    callback's `reverse` is measured as it stands. Without it, `Shortcut()` is measured in the damped form that the
    default update uses for penalties.
    """
    data = Data.of(train_dataloaders, val_dataloaders, None, datamodule)
    with quiet():
        fits, values = Fits(trainer_factory, drmad, lightning_module(model), data), dict(drmad.values)

        def hypergradients(reverse: Reverse, replays_bitwise: bool | None) -> dict[str, Tensor]:
            drmad.values = {key: value.clone() for key, value in values.items()}
            task = replace(drmad.own_task(), reverse=reverse, replays_bitwise=replays_bitwise)
            fits.train(fits.new_trainer(), data, FitPlan(task))
            fits.start.weights.update(drmad.outcome().first_lazy_values)
            return drmad.hypergradients

        try:
            exact = hypergradients(Exact(), None)
            two_level = takes_two_levels(drmad.declarations(fits.model), optimizer)
            own = hypergradients(
                reverse_to_tune_with(drmad.reverse, two_level=two_level), drmad.outcome().replays_bitwise
            )
        finally:
            fits.rewind_model()
    first, second = ([found[key].double() for key in exact] for found in (own, exact))
    return Comparison(float(dot(first, second) / (norm(first) * norm(second))), float(norm(first) / norm(second)))
