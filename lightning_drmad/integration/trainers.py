"""Asking Trainers how they stand, and running many in a row: quietly, across processes, or alone among them."""

from __future__ import annotations

import gc
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch.distributed as dist
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelSummary, ProgressBar
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature

from lightning_drmad.integration.muted_logger import muted_loggers
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.ranks import Ranks

_WARNING_GIST = 24  # characters; the rest of a repeated warning often differs only in its numbers


@contextmanager
def quiet() -> Iterator[None]:
    """No banner for each fit, and each warning once."""
    shown: set[tuple[type, str, str]] = set()
    show = warnings.showwarning

    def show_once(message: Warning | str, category: type[Warning], filename: str, *rest: Any) -> None:
        gist = (category, filename, str(message)[:_WARNING_GIST])
        if gist not in shown:
            shown.add(gist)
            show(message, category, filename, *rest)

    with ExitStack() as undo:
        undo.enter_context(shadowed(warnings, "showwarning", show_once))
        for name in ("lightning", "lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
            logger = logging.getLogger(name)
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield


@contextmanager
def cheap_collections() -> Iterator[None]:
    """A used Trainer is a reference cycle that holds optimizer state and data, so each fit is followed by a collection.

    Setting aside what exists already makes that take milliseconds.
    """
    ours = gc.get_freeze_count() == 0
    if ours:
        gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()


def without_displays(trainer: Trainer) -> Trainer:
    kept = [c for c in trainer.callbacks if not isinstance(c, ProgressBar | ModelSummary)]  # type: ignore[attr-defined]
    trainer.callbacks = kept  # type: ignore[attr-defined]
    return trainer


def spawns(trainer: Trainer) -> bool:
    """Whether each fit runs in new processes, while this one waits."""
    return isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)


def hook_arguments(step: Callable[..., Any], *optional: str) -> int:
    """How many positional arguments Lightning would pass: the batch, then each optional one that `step` takes."""
    return 1 + sum(is_param_in_hook_signature(step, name, min_args=n) for n, name in enumerate(optional, start=2))


def progress_of(trainer: Trainer) -> tuple[int, int, int]:
    """The epoch, the batches begun in it, and the global step."""
    return trainer.current_epoch, trainer.fit_loop.epoch_loop.batch_idx + 1, trainer.global_step


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def join_processes(trainer: Trainer) -> Ranks:
    """Start the Trainer's processes now rather than at its fit, so that they can compare notes first."""
    strategy = trainer.strategy
    if strategy.launcher is None or spawns(trainer):
        return Ranks()
    strategy.launcher.launch(strategy.setup_environment)
    return ranks_of(trainer)


@contextmanager
def alone() -> Iterator[None]:
    """Hide the process group, or torchmetrics and `prepare_data` would wait for ranks that are doing other work."""
    if not (dist.is_available() and dist.is_initialized()):
        yield
        return
    world = dist.GroupMember.WORLD
    dist.GroupMember.WORLD = None
    try:
        yield
    finally:
        dist.GroupMember.WORLD = world


def measure_on_test_data(model: LightningModule, data: Any, like: Trainer) -> dict[str, float]:
    """What `test_step` logs, named `test_*`. It runs on one device, so that no example is counted twice."""
    device = like.strategy.root_device
    trainer = Trainer(
        accelerator=device.type,
        strategy=SingleDeviceStrategy(device),
        devices=1,
        precision=like.precision,
        limit_test_batches=like.limit_test_batches,
        inference_mode=False,  # tensors cached in inference mode would break the next fit
        logger=muted_loggers(like) or False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    source = {"datamodule" if isinstance(data, LightningDataModule) else "dataloaders": None if data is model else data}
    with alone():
        results = trainer.test(model, verbose=False, **source)
    metrics = {name.replace("/", "_"): value for result in results for name, value in result.items()}
    return {name if name.startswith("test_") else f"test_{name}": float(value) for name, value in metrics.items()}
