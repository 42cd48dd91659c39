"""Tunes one model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn

from lightning_drmad.adapter.inner_fits import stop_after
from lightning_drmad.adapter.loggers import muted
from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, Logger, lightning_module
from lightning_drmad.adapter.trainers import join_processes, measure_on_test_data, spawns
from lightning_drmad.errors import DrMADError
from lightning_drmad.reporting.result import Result
from lightning_drmad.tuning.drmad import Differentiate, DrMAD
from lightning_drmad.tuning.outer import splits
from lightning_drmad.tuning.outer.data import Data, Split
from lightning_drmad.tuning.outer.fits import Fits
from lightning_drmad.tuning.outer.function_job import FunctionJob
from lightning_drmad.tuning.outer.job import FactoryJob, Request, Trial
from lightning_drmad.tuning.outer.loop import OuterLoop
from lightning_drmad.tuning.outer.quiet import quiet
from lightning_drmad.tuning.outer.start import weights_of


class MetaTrainer(OuterLoop):
    __doc__ = OuterLoop.__doc__

    def fit(
        self,
        model: LightningModule | Callable[[DrMAD], Any],
        train_dataloaders: Any = None,
        val_dataloaders: Any = None,
        test_dataloaders: Any = None,
        *,
        datamodule: LightningDataModule | None = None,
        resplit: bool = False,
        refit: bool = False,
    ) -> Result:
        """Tune, and end with a fit at the chosen step's values, which leaves the model and the Trainer's files.

        Data is given as to `Trainer.fit`. Test data is reported in the history and steers nothing. With `resplit`,
        each step deals the training examples and the validation examples that are not held out anew. With `refit`,
        the closing fit trains on the validation examples too.

        In place of a model and its data, pass a function that runs one fit with the callback that it is handed. It
        may return a dict of test metrics.
        """
        data = Data.of(train_dataloaders, val_dataloaders, test_dataloaders, datamodule)
        with quiet():
            if callable(model) and not isinstance(model, nn.Module):
                if resplit or refit or any(part is not None for part in vars(data).values()):
                    raise DrMADError("A function as the fit has its own data: it takes no loaders, resplit or refit.")
                return self._tune(FunctionJob(self.drmad, model))
            if not isinstance(model, nn.Module):
                raise DrMADError(
                    f"This {type(model).__name__} is not a LightningModule. If it builds its own Trainer, pass a "
                    "function that runs one fit: MetaTrainer(None, drmad).fit(lambda callback: ...)."
                )
            fits = Fits(self.trainer_factory, self.drmad, lightning_module(model), data)
            return self._tune(_OneModel(self.drmad, fits, data, self.logger, resplit=resplit, refit=refit))


class _OneModel(FactoryJob):
    def __init__(
        self, drmad: DrMAD, fits: Fits, data: Data, logger: Logger | None, *, resplit: bool, refit: bool
    ) -> None:
        self._data, self._test_data, self._logger = data, data.test_source(fits.model), logger
        super().__init__(drmad, join_processes(fits.first_trainer), fits)
        self.fixed_split, self.refits = not resplit, refit
        if (resplit or refit) and drmad.declarations(fits.model).on_examples:
            raise DrMADError("ExampleWeights belong to fixed training examples. Turn resplit and refit off.")
        limit = fits.first_trainer.limit_val_batches
        if resplit and limit != 0 and not (isinstance(limit, float) and limit == 1):
            raise DrMADError("With limit_val_batches, resplit could not keep the held-out examples apart. Drop one.")

    def identity(self) -> dict[str, Any]:
        return self.fits.identity() | {"resplit": not self.fixed_split}

    def _split(self, request: Request) -> Split | None:
        if request.closes and self.refits:
            return splits.pooled
        if not self.fixed_split:
            return partial(splits.resplit, request.step, request.plan.held_out)
        return partial(splits.unchanged, "refit") if self.refits and request.step == 0 else None

    def run(self, request: Request) -> Trial:
        self._hand_over(request.values)
        fits, plan, trainer = self.fits, request.plan, self.fits.new_trainer()
        is_step = isinstance(plan.task, Differentiate)
        logged = is_step and not spawns(trainer)  # a logger's files or run cannot be shared with spawned processes
        if self._logger is not None:
            trainer.loggers = [self._logger] if logged else [] if spawns(trainer) else [muted(self._logger)]
        elif not is_step and not request.closes:
            trainer.loggers = [muted(logger) for logger in trainer.loggers]
        if request.closes and self.refits:
            stop_after(trainer, request.closes["training_steps"])
        with request.logs.inner_fit(request.step) if logged else nullcontext():
            fits.train(trainer, replace(self._data, split=self._split(request)), plan, keeps_files=bool(request.closes))
        trial = self._found(plan)
        trial.weights = weights_of(fits.model)
        if self._test_data is not None and (is_step or request.closes):
            fits.reseed()  # so that a DataModule's setup deals the same split as for training
            tests_here = self.ranks.rank == 0
            metrics = measure_on_test_data(fits.model, self._test_data, trainer, self.drmad) if tests_here else None
            trial.measures |= self.ranks.from_first(metrics)
        return trial
