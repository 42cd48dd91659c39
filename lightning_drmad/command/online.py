"""`tuner=online`: one fit with the `Online` callback, or a few in a row."""

from __future__ import annotations

from collections.abc import Callable

from lightning_drmad import Online, Result
from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, Logger, Trainer
from lightning_drmad.adapter.trainers import join_processes, measure_on_test_data, spawns
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.meta.data import Data
from lightning_drmad.meta.fits import Fits
from lightning_drmad.meta.quiet import quiet
from lightning_drmad.reporting.logs import Logs
from lightning_drmad.reporting.progress import training_bar


def tune_online(
    factory: Callable[[], Trainer],
    online: Online,
    model: LightningModule,
    datamodule: LightningDataModule,
    count: int,
    logger: Logger | None,
) -> Result:
    """Each of the `count` fits has the same first weights. The last one's history is the result's, and is logged."""
    data = Data(datamodule=datamodule)
    with quiet():
        fits = Fits(factory, online, model, data)
        ranks = join_processes(fits.first_trainer)
        for number in range(1, count + 1):
            trainer = fits.new_trainer()
            # A logger's files or run cannot be shared with spawned processes.
            trainer.loggers = [logger] if logger is not None and number == count and not spawns(trainer) else []
            with Logs(trainer.logger, []).kept_open(), training_bar(trainer, f"Fit {number} of {count}"):
                fits.train(trainer, data, FitPlan(), keeps_files=number == count)
        result, test_data = online.result, data.test_source(model)
        if test_data is not None:
            fits.reseed()  # so that a DataModule's setup deals the same split as for training
            metrics = measure_on_test_data(model, test_data, trainer, online) if ranks.rank == 0 else None
            result.history[-1] |= ranks.from_first(metrics)
    Logs(logger, []).online_job_done(result, whole_history=spawns(trainer))
    return result
