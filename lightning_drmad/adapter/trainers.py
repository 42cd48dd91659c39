"""Helpers for a job that runs many Trainers in a row.

They quieten a Trainer, arrange its callbacks, run its fit, start its processes, and measure the model on test data.
"""

from __future__ import annotations

import copy
import logging
import signal
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from lightning_drmad.adapter.fit import ranks_of
from lightning_drmad.adapter.inner_fits import never_resume
from lightning_drmad.adapter.loggers import muted_loggers
from lightning_drmad.adapter.packages import (
    PACKAGES,
    Callback,
    LightningDataModule,
    LightningModule,
    Trainer,
    beside,
    classes,
    is_a,
    refuse_mixture,
)
from lightning_drmad.base.patches import shadowed
from lightning_drmad.base.ranks import Ranks, alone

_LOGS = (
    "lightning",
    "lightning.fabric",
    "lightning_fabric",
    *PACKAGES,
    *(f"{p}.utilities.rank_zero" for p in PACKAGES),
)


@contextmanager
def without_banners() -> Iterator[None]:
    """A context that hides Lightning's informational messages, such as the devices that each new Trainer lists."""
    with ExitStack() as undo:
        for logger in map(logging.getLogger, _LOGS):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield


def seed_everything(seed: int) -> None:
    """Calls Lightning's `seed_everything` without its message."""
    with without_banners():  # `verbose=False` needs Lightning 2.4
        beside(None, "seed_everything")(seed)


def callbacks_of(trainer: Any) -> list[Any]:
    return trainer.callbacks


def callbacks_with_memory(trainer: Trainer) -> list[Any]:
    """The Trainer's early-stopping, checkpoint and timer callbacks, whose state would change a second fit."""
    kinds = "callbacks.EarlyStopping", "callbacks.Checkpoint", "callbacks.Timer"
    return [callback for callback in callbacks_of(trainer) if is_a(callback, *kinds)]


def remove_displays(trainer: Any) -> None:
    """Removes the Trainer's progress bar and model summary."""
    displays = "callbacks.ProgressBar", "callbacks.ModelSummary"
    trainer.callbacks = [callback for callback in trainer.callbacks if not is_a(callback, *displays)]


def put_first(trainer: Any, callback: Callback) -> None:
    """Puts `callback` ahead of the Trainer's other callbacks, except for the learning-rate and batch-size finders.

    The finders train for a while at `on_fit_start`, and `callback` must not see those steps.
    """
    others = [other for other in trainer.callbacks if other is not callback]
    finders = [other for other in others if is_a(other, "callbacks.LearningRateFinder", "callbacks.BatchSizeFinder")]
    trainer.callbacks = [*finders, callback, *(other for other in others if other not in finders)]


def loaders_in(data: Any) -> list[Any]:
    """The single loaders in what `Trainer.fit` takes as its training or validation data."""
    return data.flattened if is_a(data, "utilities.CombinedLoader") else tree_leaves(data)


def run_fit(
    trainer: Trainer, model: LightningModule, train: Any, val: Any, datamodule: LightningDataModule | None
) -> None:
    """Calls `Trainer.fit`, leaving the loaders as they were.

    A SIGTERM raises `SystemExit` with its usual exit status, and Ctrl-C is never mistaken for a finished fit.
    """
    refuse_mixture(Trainer=trainer, model=model, DataModule=datamodule)
    # Lightning swaps a CombinedLoader's members for its own.
    train, val = (copy.copy(data) if is_a(data, "utilities.CombinedLoader") else data for data in (train, val))
    try:
        trainer.fit(model, train, val, datamodule)
    except classes("utilities.exceptions.SIGTERMException"):  # type: ignore[misc]
        raise SystemExit(128 + signal.SIGTERM) from None
    if trainer.interrupted:  # Lightning 2.3 returns from Ctrl-C as if the fit had finished
        raise KeyboardInterrupt


@contextmanager
def replaced_loaders(owner: LightningDataModule | LightningModule, train: Any, val: Any) -> Iterator[None]:
    """A context in which `owner`'s `train_dataloader` and `val_dataloader` hooks are `train` and `val`."""
    with shadowed(owner, "train_dataloader", train), shadowed(owner, "val_dataloader", val):
        yield


def starts_processes(trainer: Trainer) -> bool:
    """Whether the Trainer's strategy launches processes, as DDP does."""
    return trainer.strategy.launcher is not None


def spawns(trainer: Trainer) -> bool:
    """Whether each fit runs in new processes, while this one waits."""
    return is_a(trainer.strategy.launcher, "strategies.launchers._MultiProcessingLauncher")


def join_processes(trainer: Trainer) -> Ranks:
    """Starts the Trainer's processes ahead of its fit, so that they can communicate first, and returns their ranks.

    A Trainer that launches no processes, or that spawns new ones for each fit, counts as a single rank.
    """
    strategy = trainer.strategy
    if strategy.launcher is None or spawns(trainer):
        return Ranks()
    strategy.launcher.launch(strategy.setup_environment)
    return ranks_of(trainer)


def start_processes(like: Trainer, processes: int, nodes: int) -> Ranks:
    """Starts a process group on `like`'s kind of device, for work that is not one Trainer's, and returns its ranks."""
    layout = {"accelerator": like.strategy.root_device.type, "devices": processes, "num_nodes": nodes}
    return join_processes(beside(like, "Trainer")(**layout, strategy="ddp", logger=False))


def move_to(trainer: Trainer, device: torch.device) -> None:
    """Gives another device to a single-device Trainer that has not run yet."""
    trainer.strategy._root_device = device  # type: ignore[attr-defined]


def measure_on_test_data(model: LightningModule, data: Any, like: Trainer, callback: Callback) -> dict[str, float]:
    """Tests `model` on `data` with a new Trainer modelled on `like`, and returns the logged metrics as `test_*`.

    It runs on one device, so that no example is counted twice.
    """
    device = like.strategy.root_device
    trainer = beside(like, "Trainer")(
        strategy=beside(like, "strategies.SingleDeviceStrategy")(device, like.accelerator),
        devices=1,
        callbacks=[callback],  # it takes the values in `self.hyper` to the device
        precision=like.precision,
        limit_test_batches=like.limit_test_batches,
        inference_mode=False,  # tensors cached in inference mode would break the next fit
        logger=muted_loggers(like) or False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    never_resume(trainer)
    source = {"datamodule" if is_a(data, "LightningDataModule") else "dataloaders": None if data is model else data}
    with alone():
        results = trainer.test(model, verbose=False, **source)
    if trainer.interrupted:
        raise KeyboardInterrupt
    return as_test_metrics({name: value for result in results for name, value in result.items()})


def as_test_metrics(metrics: Mapping[str, Any]) -> dict[str, float]:
    """The metrics as floats, under their names in a result's history: "test/error" and "error" become "test_error"."""
    named = {str(name).replace("/", "_"): float(value) for name, value in metrics.items()}
    return {name if name.startswith("test_") else f"test_{name}": value for name, value in named.items()}
