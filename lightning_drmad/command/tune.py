"""Builds one tuning run from plain settings, and runs it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Subset

from lightning_drmad import DrMAD, DrMADError, HyperparameterServer, MetaTrainer, Online, Result
from lightning_drmad.adapter.packages import (
    LightningDataModule,
    LightningModule,
    Logger,
    Trainer,
    is_a,
    lightning_module,
    overrides,
    package_of,
    refuse_mixture,
    retargeted,
)
from lightning_drmad.adapter.trainers import join_processes, measure_on_test_data, seed_everything, spawns
from lightning_drmad.command.targets import build
from lightning_drmad.reporting.logs import Logs
from lightning_drmad.reporting.progress import training_bar
from lightning_drmad.tuning.outer.data import Data
from lightning_drmad.tuning.outer.fits import Fits
from lightning_drmad.tuning.outer.quiet import quiet
from lightning_drmad.tuning.plan import FitPlan

_STEPS_IF_UNSET = 1000
# Prefixes of the settings that `_identity` leaves out. Any other must be the same when a job resumes.
_CHANGEABLE = ("logger", "figures", "comparisons", "label", "threads", "meta.steps", "meta.patience", "reverse.")
_CHECKED_ELSEWHERE = ("tuner", "online.", "meta.refit", "meta.keep")
_PLACEMENT = ("server.processes", "server.nodes", "trainer.devices", "trainer.num_nodes", "data.root", "data.mirror")


class Tuned(NamedTuple):
    """A finished tuning run: its result, the trained model, and the DataModule."""

    result: Result
    model: LightningModule
    data: LightningDataModule


def tune(settings: dict[str, Any], folder: Path, logger: Logger | None = None, *, progress: bool = True) -> Tuned:
    """Build the model, the data and the tuner that the settings describe, and tune. `folder` is the run's own."""
    seed_everything(settings["seed"])
    model, data = lightning_module(build(settings["model"])), build(settings["data"])
    if not is_a(data, "LightningDataModule"):
        raise DrMADError(f"data._target_ must build a LightningDataModule, not a {type(data).__name__}.")
    refuse_mixture(model=model, DataModule=data)
    factory = partial(_build_trainer, retargeted(settings["trainer"], package_of(model)), folder)
    declared = {name: build(node) for name, node in (settings["hyperparameters"] or {}).items() if node}
    if _is_online(settings):
        max_cost = settings["online"]["max_cost"]
        online = Online(declared or None, monitor=settings["monitor"], mode=settings["mode"], max_cost=max_cost)
        return Tuned(tune_online(factory, online, model, data, settings["online"]["fits"], logger), model, data)
    options = {name: settings[name] for name in ("monitor", "mode", "self_check", "store_batches")}
    drmad = DrMAD(declared or None, reverse=build(settings["reverse"]), **options)

    meta, server = settings["meta"], settings["server"]
    tuner = (HyperparameterServer if server["clients"] else MetaTrainer)(
        factory,
        drmad,
        meta["steps"],
        optimizer=build(meta["optimizer"], _partial_=True),
        held_out=meta["held_out"],
        patience=meta["patience"],
        keep=meta["keep"],
        state_path=folder / "state.pt",
        logger=logger,
        progress=progress,
        identity=_identity(settings, folder),
    )
    if isinstance(tuner, MetaTrainer):
        return Tuned(tuner.fit(model, datamodule=data, resplit=meta["resplit"], refit=meta["refit"]), model, data)
    if meta["resplit"] or meta["refit"]:
        raise DrMADError("meta.resplit and meta.refit cannot be combined with server.clients. Turn one off.")
    return Tuned(_serve(tuner, model, data, server, settings["seed"]), model, data)


def _is_online(settings: dict[str, Any]) -> bool:
    """Return whether the settings choose `tuner=online`, and raise if they do not suit that choice."""
    if settings["tuner"] not in ("meta", "online"):
        raise DrMADError(f"tuner must be meta or online; got {settings['tuner']!r}.")
    if settings["tuner"] == "meta":
        return False
    if any(settings["meta"][key] for key in ("resplit", "refit", "optimizer")) or settings["server"]["clients"]:
        raise DrMADError("meta.resplit, meta.refit, meta.optimizer and server.clients need tuner=meta.")
    if settings["online"]["fits"] < 1:
        raise DrMADError(f"online.fits must be at least 1; got {settings['online']['fits']}.")
    return True


def _build_trainer(node: dict[str, Any], folder: Path) -> Trainer:
    node = {"default_root_dir": str(folder)} | {key: value for key, value in node.items() if value is not None}
    if not {"max_steps", "max_epochs", "max_time"} & set(node):
        node["max_steps"] = _STEPS_IF_UNSET
    return build(node)


def _identity(settings: dict[str, Any], folder: Path) -> dict[str, str]:
    """Return, by dotted name, the settings that must be unchanged for a saved state to be resumed."""

    def flattened(node: Any, path: str) -> dict[str, Any]:
        if not isinstance(node, dict):
            return {path: node}
        return {k: v for key, child in node.items() for k, v in flattened(child, f"{path}.{key}".lstrip(".")).items()}

    return {
        key: str(value).replace(str(folder), "<run folder>")
        for key, value in flattened(settings, "").items()
        if not key.startswith(_CHANGEABLE + _CHECKED_ELSEWHERE + _PLACEMENT) and key != "mode"
    }


def _serve(
    server: HyperparameterServer, model: LightningModule, data: LightningDataModule, settings: dict[str, Any], seed: int
) -> Result:
    """Share the training set out among the clients, and tune on the server."""
    data.prepare_data()
    data.setup("fit")
    pooled, test = data.train_dataloader(), None
    if overrides(data, "test_dataloader"):
        data.setup("test")
        test = data.test_dataloader() if overrides(model, "test_step") else None
    if not isinstance(pooled, DataLoader) or pooled.batch_size is None or not hasattr(pooled.dataset, "__len__"):
        raise DrMADError("server.clients needs one training DataLoader, with a batch size, over a map-style dataset.")
    total, count = len(pooled.dataset), settings["clients"]
    size = settings["client_size"] or total // count
    if count < 0 or not 0 < size <= total:
        raise DrMADError(f"{count} clients cannot have {size} of {total} examples each. Change server.client_size.")
    # Evenly spaced windows on one shuffled ring, so that every example is used about equally often.
    order = torch.randperm(total, generator=torch.Generator().manual_seed(seed))
    shared = {name: getattr(pooled, name) for name in ("batch_size", "collate_fn", "num_workers", "drop_last")}
    shuffle = isinstance(pooled.sampler, torch.utils.data.RandomSampler)
    clients = [
        DataLoader(Subset(pooled.dataset, order.roll(-k * total // count)[:size].tolist()), shuffle=shuffle, **shared)
        for k in range(count)
    ]
    places = {name: settings[name] for name in ("processes", "nodes")}
    return server.fit(model, clients, data.val_dataloader(), test, pooled_dataloader=pooled, **places)


def tune_online(
    factory: Callable[[], Trainer],
    online: Online,
    model: LightningModule,
    datamodule: LightningDataModule,
    count: int,
    logger: Logger | None,
) -> Result:
    """Run `count` fits with `Online`, each from the same first weights, and then measure on any test data.

    The values carry over from fit to fit. Only the last fit is logged, and its history is the result's.
    """
    data = Data(datamodule=datamodule)
    with quiet():
        fits = Fits(factory, online, model, data)
        ranks = join_processes(fits.first_trainer)
        for number in range(1, count + 1):
            trainer = fits.new_trainer()
            # A logger's files or run cannot be shared with spawned processes.
            trainer.loggers = [logger] if logger is not None and number == count and not spawns(trainer) else []
            with Logs(trainer.logger, []).kept_open(), training_bar(trainer, f"Fit {number} of {count}"):
                fits.train(trainer, data, FitPlan(online.own_task()), keeps_files=number == count)
            online.values = online.values  # so that the next fit carries on from them
        result, test_data = online.result, data.test_source(model)
        if test_data is not None:
            fits.reseed()  # so that a DataModule's setup deals the same split as for training
            metrics = measure_on_test_data(model, test_data, trainer, online) if ranks.rank == 0 else None
            result.history[-1] |= ranks.from_first(metrics)
    Logs(logger, []).online_job_done(result, whole_history=spawns(trainer))
    return result
