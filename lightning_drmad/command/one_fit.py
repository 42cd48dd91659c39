"""Runs the command's jobs that are a single fit: `Online` with no budget, and training again with tuned values."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, Logger, Trainer
from lightning_drmad.adapter.trainers import join_processes, measure_on_test_data, spawns
from lightning_drmad.base.tensors import on_cpu
from lightning_drmad.callbacks.plan import FitPlan, Task
from lightning_drmad.drmad.drmad_callback import DrMAD
from lightning_drmad.meta.assessment import Assess
from lightning_drmad.meta.data import Data
from lightning_drmad.meta.fits import Fits
from lightning_drmad.meta.quiet import quiet
from lightning_drmad.online.online_callback import Online
from lightning_drmad.report.logs import Logs
from lightning_drmad.report.progress import training_bar
from lightning_drmad.report.result import Result, history_entry, kinds_of


def fit_once(
    factory: Callable[[], Trainer],
    callback: Online | DrMAD,
    model: LightningModule,
    datamodule: LightningDataModule,
    logger: Logger | None,
    *,
    tunes: bool,
) -> Result:
    """Fit, leave the weights of any best checkpoint in the model, and measure those on any test data."""
    data, started = Data(datamodule=datamodule), time.perf_counter()
    task = replace(callback.own_task(), holds_values=not tunes) if isinstance(callback, Online) else Task()
    with quiet():
        fits = Fits(factory, callback, model, data)
        ranks, trainer = join_processes(fits.first_trainer), fits.new_trainer()
        # A logger's files or run cannot be shared with spawned processes.
        trainer.loggers = [logger] if logger is not None and not spawns(trainer) else []
        with Logs(trainer.logger, []).kept_open(), training_bar(trainer, "Tuning" if tunes else "Training"):
            fits.train(trainer, data, FitPlan(task, assessor=Assess(by_checkpoint=True)), keeps_files=True)
        found = callback.take_assessment() or {}
        result = callback.result if isinstance(callback, Online) else _result_of(callback, model, found, started)
        if found:
            model.load_state_dict(found["weights"] or {}, strict=False)
            result = replace(result, **{name: found["scores"][name] for name in ("monitor", "metrics", "checkpoint")})
            result.history[-1]["metrics"] = result.metrics
        if (test_data := data.test_source(model)) is not None:
            fits.reseed()  # so that a DataModule's setup deals the same split as for training
            metrics = measure_on_test_data(model, test_data, trainer, callback) if ranks.rank == 0 else None
            result.history[-1] |= ranks.from_first(metrics)
    Logs(logger, []).one_fit_done(result, whole_history=spawns(trainer) or not result.online)
    return result


def _result_of(drmad: DrMAD, model: LightningModule, found: dict[str, Any], started: float) -> Result:
    values, scores = on_cpu(drmad.values), found["scores"]
    entry = history_entry(0, values, found["measures"] | {"val_loss": scores["tuning"]}, time.perf_counter() - started)
    return Result(values, [entry], 0, kinds_of(drmad.declarations(model)), mode=scores["mode"])
