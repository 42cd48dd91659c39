"""Builds one tuning run from plain settings, and runs it."""

from __future__ import annotations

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
from lightning_drmad.adapter.trainers import seed_everything
from lightning_drmad.command.one_fit import fit_once
from lightning_drmad.command.targets import build

_STEPS_IF_UNSET = 1000
# Prefixes of the settings that `_identity` leaves out. Any other must be the same when a job resumes.
_CHANGEABLE = ("logger", "figures", "comparisons", "label", "threads", "reverse.", "values")
_LENGTHS = ("meta.steps", "meta.fits", "meta.patience")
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
    meta, server, online = settings["meta"], settings["server"], settings["online"]
    callback = _callback(settings, declared)
    if settings["tuner"] == "frozen" or (settings["tuner"] == "online" and online["fits"] == 1):
        result = fit_once(factory, callback, model, data, logger, tunes=settings["tuner"] == "online")
        return Tuned(result, model, data)
    tuner = (HyperparameterServer if server["clients"] else MetaTrainer)(
        factory,
        callback,
        None if isinstance(callback, Online) or meta["fits"] else meta["steps"],
        fits=online["fits"] if isinstance(callback, Online) else meta["fits"],
        optimizer=build(meta["optimizer"], _partial_=True),
        held_out=meta["held_out"],
        patience=meta["patience"],
        keep=meta["keep"],
        state_path=folder / "state.pt",
        logger=logger,
        progress=progress,
    )
    tuner.identity = _identity(settings, folder, tuner.held_out)
    if isinstance(tuner, MetaTrainer):
        return Tuned(tuner.fit(model, datamodule=data, resplit=meta["resplit"], refit=meta["refit"]), model, data)
    if meta["resplit"] or meta["refit"]:
        raise DrMADError("meta.resplit and meta.refit cannot be combined with server.clients. Turn one off.")
    return Tuned(_serve(tuner, model, data, server, settings["seed"]), model, data)


def _callback(settings: dict[str, Any], declared: dict[str, Any]) -> Online | DrMAD:
    """Return the callback that `tuner` asks for, and raise if the other settings do not suit that choice."""
    tuner, meta, online = settings["tuner"], settings["meta"], settings["online"]
    if tuner not in ("meta", "online", "frozen"):
        raise DrMADError(f"tuner must be meta, online or frozen; got {tuner!r}.")
    if tuner == "online" and (meta["resplit"] or meta["optimizer"] or meta["fits"] or settings["server"]["clients"]):
        raise DrMADError("meta.resplit, meta.optimizer, meta.fits and server.clients need tuner=meta.")
    if tuner == "online" and online["fits"] < 1 + meta["refit"]:
        raise DrMADError(f"online.fits must be at least 1, or 2 with meta.refit; got {online['fits']}.")
    if tuner == "frozen" and not settings["values"]:
        raise DrMADError(
            "tuner=frozen trains with values that were tuned earlier. Name their file: values=RUN/values.pt."
        )
    options = {name: settings[name] for name in ("monitor", "mode", "values")}
    if tuner == "online" or (tuner == "frozen" and all(kind.tunes_online for kind in declared.values())):
        return Online(declared or None, **options, **{name: online[name] for name in online.keys() - {"fits"}})
    options |= {name: settings[name] for name in ("self_check", "store_batches")}
    return DrMAD(declared or None, reverse=build(settings["reverse"]), **options)


def _build_trainer(node: dict[str, Any], folder: Path) -> Trainer:
    node = {"default_root_dir": str(folder)} | {key: value for key, value in node.items() if value is not None}
    if not {"max_steps", "max_epochs", "max_time"} & set(node):
        node["max_steps"] = _STEPS_IF_UNSET
    return build(node)


def _identity(settings: dict[str, Any], folder: Path, held_out: float) -> dict[str, str]:
    """Return, by dotted name, the settings that must be unchanged for a saved state to be resumed."""

    def flattened(node: Any, path: str) -> dict[str, Any]:
        if not isinstance(node, dict):
            return {path: node}
        return {k: v for key, child in node.items() for k, v in flattened(child, f"{path}.{key}".lstrip(".")).items()}

    settings = settings | {"meta": settings["meta"] | {"held_out": held_out}}
    return {
        key: str(value).replace(str(folder), "<run folder>")
        for key, value in flattened(settings, "").items()
        if not key.startswith(_CHANGEABLE + _LENGTHS + _CHECKED_ELSEWHERE + _PLACEMENT) and key != "mode"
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
