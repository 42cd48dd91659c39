"""`compare_to_exact`, which measures how good an approximate hypergradient is on the user's own model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, lightning_module
from lightning_drmad.base.tensors import dot
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.drmad.drmad_callback import DrMAD
from lightning_drmad.drmad.reverse.exact import Exact
from lightning_drmad.drmad.reverse.method import Reverse
from lightning_drmad.meta.data import Data
from lightning_drmad.meta.fits import Fits, TrainerFactory
from lightning_drmad.meta.meta_step import OptimizerFactory, reverse_to_tune_with, takes_two_levels
from lightning_drmad.meta.quiet import quiet


@dataclass(frozen=True)
class Comparison:
    """How a hypergradient compares with the exact one, over all the values. Both numbers are 1 if the two are equal.

    Attributes:
        cosine: The cosine of the angle between them.
        norm_ratio: The hypergradient's norm divided by the exact one's.
    """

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
    """Compare the hypergradient that `MetaTrainer` would tune with to the exact one, on your own model.

    Run it once before you rely on an approximate reverse method. It returns the `cosine` between the two and their
    `norm_ratio`, which are both 1 for perfect agreement. It costs two fits from the same start, one of them with an
    `Exact` reverse pass, and leaves the model's weights as they were. It measures at the callback's present values
    only, so the agreement may change as they are tuned.

    Args:
        trainer_factory: Builds a new Trainer for each of the two fits.
        drmad: The callback, which declares the hyperparameters and the reverse method to measure.
        model: The LightningModule.
        train_dataloaders: The training data or a DataModule, as for `Trainer.fit`.
        val_dataloaders: The validation data, as for `Trainer.fit`.
        datamodule: A DataModule, in place of the loaders.
        optimizer: The `optimizer` that you would give `MetaTrainer`. It is never called. With one, the reverse method
            is measured as it stands. Without, `Shortcut()` is measured in the damped form that tunes penalties.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, compare_to_exact
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> def new_trainer():
        ...     return Trainer(max_steps=20, logger=False, enable_checkpointing=False)
        >>> comparison = compare_to_exact(new_trainer, DrMAD({"l2": L2()}), ToyModel(), ToyData())
        >>> comparison.cosine > 0.9
        True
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
    size, exact_size = get_total_norm(first), get_total_norm(second)
    return Comparison(float(dot(first, second) / (size * exact_size)), float(size / exact_size))
