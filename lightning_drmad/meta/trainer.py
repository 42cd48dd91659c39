"""Tunes one model."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, lightning_module
from lightning_drmad.adapter.trainers import join_processes, measure_on_test_data, spawns
from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.exposed import ExampleWeights
from lightning_drmad.hyperparameters.values import of_kind
from lightning_drmad.meta.fits import Data, Fits, weights_of
from lightning_drmad.meta.loop import OuterLoop
from lightning_drmad.meta.quiet import quiet
from lightning_drmad.meta.resplit import dealt_anew
from lightning_drmad.meta.trial import Trial
from lightning_drmad.reporting.logs import Logs
from lightning_drmad.reporting.result import Result


class MetaTrainer(OuterLoop):
    __doc__ = OuterLoop.__doc__

    def fit(
        self,
        model: LightningModule,
        train_dataloaders: Any = None,
        val_dataloaders: Any = None,
        test_dataloaders: Any = None,
        *,
        datamodule: LightningDataModule | None = None,
        resplit: bool = False,
    ) -> Result:
        """Tune, and leave `model` with the best step's weights and the callback with its values.

        Data is given as to `Trainer.fit`. Test data is reported in the history and steers nothing. With `resplit`,
        each step deals the training examples and the validation examples that are not held out anew.
        """
        model = lightning_module(model)
        data = Data.of(train_dataloaders, val_dataloaders, test_dataloaders, datamodule)
        test_data = data.test_source(model)
        with quiet():
            fits = Fits(self.trainer_factory, self.drmad, model, data.generators())
            ranks = join_processes(fits.first_trainer)
            if resplit:
                self._refuse_to_resplit(fits)

            def attempt(step: int, values: dict[str, Tensor], logs: Logs) -> Trial:
                trainer = fits.new_trainer()
                if self.logger is not None:
                    # A logger's files or run cannot be shared with spawned processes.
                    trainer.loggers = [] if spawns(trainer) else [self.logger]
                with (
                    nullcontext() if spawns(trainer) else logs.inner_fit(step),
                    dealt_anew(data, step, self.held_out) if resplit else nullcontext(data) as dealt,
                ):
                    outcome = fits.differentiate(trainer, dealt, values, self.held_out)
                trial = Trial.of(self.drmad.values, outcome)
                trial.weights = weights_of(model)
                if test_data is not None:
                    fits.reseed()  # so that a DataModule's setup deals the same split as for training
                    metrics = measure_on_test_data(model, test_data, trainer) if ranks.rank == 0 else None
                    trial.measures |= ranks.from_first(metrics)
                return trial

            return self._tune(fits, ranks, attempt, own_randomness=True, resplit=resplit)

    def _refuse_to_resplit(self, fits: Fits) -> None:
        if of_kind(self.drmad.declarations(fits.model), ExampleWeights):
            raise DrMADError("ExampleWeights belong to fixed training examples. Turn resplit off.")
        limit = fits.first_trainer.limit_val_batches
        if limit != 0 and not (isinstance(limit, float) and limit == 1):
            raise DrMADError("With limit_val_batches, resplit could not keep the held-out examples apart. Drop one.")
