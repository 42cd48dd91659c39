"""`MetaTrainer`, which tunes one model's hyperparameters over many fits."""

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
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.callbacks.tuning_callback import TuningCallback
from lightning_drmad.meta import splits
from lightning_drmad.meta.data import Data, Split
from lightning_drmad.meta.fits import Fits
from lightning_drmad.meta.function_job import FunctionJob
from lightning_drmad.meta.job import FactoryJob, Request, Trial
from lightning_drmad.meta.loop import OuterLoop
from lightning_drmad.meta.quiet import quiet
from lightning_drmad.online.online_callback import Online
from lightning_drmad.report.result import Result


class MetaTrainer(OuterLoop):
    """Tunes a model's hyperparameters over several fits, and says whether that helped.

    Every fit starts from the same first weights and random state. The first is untuned, and wins if no other beats it.

    With `Online`, the second fit tunes as it trains, and each later one changes one group of the best values so far.
    Choose that for two to twenty fits. With `DrMAD`, each fit is followed by a reverse pass and one update of the
    values. Choose that for a kind that `Online` cannot tune, or for the true hypergradient of every value.

    It cannot tune discrete choices, and it needs fits that repeat when they are started from the same state.

    Args:
        trainer_factory: Builds a new Trainer, with new callbacks, for each fit. None if `fit` is given a function.
        drmad: The callback, an `Online` or a `DrMAD`, which declares the hyperparameters.
        steps: For `DrMAD`, in place of `fits`: the number of updates after step 0, which a closing fit follows. By
            default 18 if there are penalties and no `optimizer`, else 30.
        fits: How many fits to run, apart from a refit; 5 by default with `Online`. The model ends with the winner's
            best weights, by your own `ModelCheckpoint` if you have one.
        optimizer: For `DrMAD`: builds the meta-optimizer from a list of tensors. By default, each kind has its own.
        held_out: The fraction of validation examples that tuning never sees, on which the verdict is reached. By
            default it is 0.3 with `Online`, and 0.2 with `DrMAD`.
        patience: For `DrMAD`: stop after this many steps without a new best. None never stops early.
        keep: For `DrMAD`: end with the "best" step's values, or the "last" one's that did not diverge.
        state_path: A file to save to after each step, and to resume from if it exists.
        logger: One Lightning logger for the whole tuning, in place of the factory's.
        progress: Show a progress bar over the steps.
        identity: Further settings, such as a config, that must be the same on every rank and on resuming.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, MetaTrainer
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> def new_trainer():
        ...     return Trainer(max_steps=10, logger=False, enable_checkpointing=False)
        >>> result = MetaTrainer(new_trainer, DrMAD({"l2": L2()}), steps=2).fit(ToyModel(), ToyData())
        >>> [entry["step"] for entry in result.history]
        [0, 1, 2]
        >>> from lightning_drmad import Online
        >>> result = MetaTrainer(new_trainer, Online(), fits=2).fit(ToyModel(), ToyData())
        >>> result.verdict in ("better", "worse", "unclear")
        True
    """

    def fit(
        self,
        model: LightningModule | Callable[[Any], Any],
        train_dataloaders: Any = None,
        val_dataloaders: Any = None,
        test_dataloaders: Any = None,
        *,
        datamodule: LightningDataModule | None = None,
        resplit: bool = False,
        refit: bool = False,
    ) -> Result:
        """Tune the hyperparameters, and return the best values with the history of the steps.

        The model ends up trained. With `fits`, every fit leaves the Trainer's files, and otherwise only a closing fit.

        Args:
            model: The LightningModule. For a package that builds its own Trainer, pass instead a function that runs one
                fit, on one device, with the callback that it is handed. The function may return a dict of test metrics,
                and takes none of the other arguments.
            train_dataloaders: The training data or a DataModule, as for `Trainer.fit`.
            val_dataloaders: The validation data, as for `Trainer.fit`.
            test_dataloaders: Data for `test_step`. Its metrics go into the history, and do not affect the tuning.
            datamodule: A DataModule, in place of the loaders.
            resplit: At each step, shuffle the examples between training and validation, except those held out. Use it
                only if the two sets are interchangeable.
            refit: End with one more fit at the best values, on the training and validation examples together.
        """
        data = Data.of(train_dataloaders, val_dataloaders, test_dataloaders, datamodule)
        if resplit and isinstance(self.drmad, Online):
            raise DrMADError("resplit needs DrMAD: a budget of Online fits compares them on one split. Turn it off.")
        with quiet():
            if callable(model) and not isinstance(model, nn.Module):
                if resplit or refit or any(part is not None for part in vars(data).values()):
                    raise DrMADError("A function brings its own data to fit. Leave out the data, resplit and refit.")
                return self._tune(FunctionJob(self.drmad, model))
            if not isinstance(model, nn.Module):
                raise DrMADError(
                    f"This {type(model).__name__} is not a LightningModule. If it builds its own Trainer, pass a "
                    "function that runs one fit: MetaTrainer(None, drmad).fit(lambda callback: ...)."
                )
            fits = Fits(self.trainer_factory, self.drmad, lightning_module(model), data)
            return self._tune(_OneModel(self.drmad, fits, data, self.logger, resplit=resplit, refit=refit))


class _OneModel(FactoryJob):
    """`MetaTrainer`'s job for a model and its data: each request is one fit, in which all the ranks take part."""

    def __init__(
        self, callback: TuningCallback, fits: Fits, data: Data, logger: Logger | None, *, resplit: bool, refit: bool
    ) -> None:
        self._data, self._test_data, self._logger = data, data.test_source(fits.model), logger
        super().__init__(callback, join_processes(fits.first_trainer), fits)
        self.fixed_split, self.refits = not resplit, refit
        if (resplit or refit) and callback.declarations(fits.model).on_examples:
            raise DrMADError("ExampleWeights belong to fixed training examples. Turn resplit and refit off.")
        limit = fits.first_trainer.limit_val_batches
        if resplit and limit != 0 and not (isinstance(limit, float) and limit == 1):
            raise DrMADError("resplit cannot keep the held-out examples apart with limit_val_batches. Remove it.")

    def identity(self) -> dict[str, Any]:
        return self.fits.identity() | {"resplit": not self.fixed_split}

    def _split(self, request: Request) -> Split | None:
        """How to divide the data for this request, or None to use it as given.

        Step 0 of a tuning with `refit` only checks the loaders, so that unsuitable ones are refused early.
        """
        if isinstance(self.callback, Online) and self.callback.held_out is not None:  # it divides the data itself
            return None
        if request.closes and self.refits:
            return splits.pooled
        if not self.fixed_split:
            return partial(splits.resplit, request.step, request.plan.held_out)
        return partial(splits.unchanged, "refit") if self.refits and request.step == 0 else None

    def run(self, request: Request) -> Trial:
        self._set_values(request.values)
        fits, plan, trainer = self.fits, request.plan, self.fits.new_trainer()
        is_step = plan.assessor is not None and not request.closes
        logged = is_step and not spawns(trainer)  # a logger's files or run cannot be shared with spawned processes
        if self._logger is not None:
            trainer.loggers = [self._logger] if logged else [] if spawns(trainer) else [muted(self._logger)]
        elif not is_step and not request.closes:
            trainer.loggers = [muted(logger) for logger in trainer.loggers]
        if request.closes and self.refits:
            stop_after(trainer, request.closes["training_steps"], always=request.closes.get("is_checkpoint", False))
        keeps_files = request.keeps_files or bool(request.closes)
        with request.logs.inner_fit(request.step) if logged else nullcontext():
            fits.train(trainer, replace(self._data, split=self._split(request)), plan, keeps_files=keeps_files)
        trial = self._collect_trial(plan)
        self._keep_weights(trial)
        if self._test_data is not None and (is_step or request.closes):
            for each in filter(None, (trial.average, trial)):
                fits.model.load_state_dict(each.weights, strict=False)
                fits.reseed()  # so that a DataModule's setup deals the same split as for training
                test = partial(measure_on_test_data, fits.model, self._test_data, trainer, self.callback)
                each.measures |= self.ranks.from_first(test() if self.ranks.rank == 0 else None)
        return trial
