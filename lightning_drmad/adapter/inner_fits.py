"""Adjusts a Trainer for an inner fit, which is one of the many fits of a tuning job.

Such a fit must start from scratch, and usually should leave no files. A refit also stops after a given step.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.loggers import muted
from lightning_drmad.adapter.packages import ROOT_PACKAGES, Callback, LightningModule, Trainer, is_a, overrides
from lightning_drmad.base.patches import nothing, shadowed

_END_HOOKS = ("on_train_end", "on_fit_end", "teardown")


def never_resume(trainer: Trainer) -> None:
    """Stops a Trainer from choosing a checkpoint to load.

    After a SLURM requeue, Lightning would load its `hpc_ckpt` into every Trainer in the folder, for tests too.
    """
    trainer._checkpoint_connector._select_ckpt_path = nothing  # type: ignore[method-assign]


def start_from_scratch(fit: Fit) -> None:
    """Stops a fit from loading the checkpoint that it has chosen. Use it in `setup`, too late for `never_resume`."""

    def restore_nothing(restore: Callable[..., None], path: Any = None, *rest: Any, **options: Any) -> None:
        restore(None, *rest, **options)

    connector = fit.trainer._checkpoint_connector
    replacement = partial(restore_nothing, connector._restore_modules_and_callbacks)
    fit.patches.enter_context(shadowed(connector, "_restore_modules_and_callbacks", replacement))


def _is_default(logger: Any, trainer: Trainer) -> bool:
    return (
        is_a(logger, "loggers.CSVLogger", "loggers.TensorBoardLogger")
        and logger.name == "lightning_logs"
        and os.path.abspath(logger.save_dir) == os.path.abspath(trainer.default_root_dir)
    )


def leaves_files(trainer: Trainer) -> bool:
    """Whether this Trainer would write checkpoints or the default logger's folder."""
    return bool(trainer.checkpoint_callbacks) or any(_is_default(logger, trainer) for logger in trainer.loggers)


def _may_read_checkpoints(trainer: Any, module: LightningModule, ours: Callback) -> bool:
    """Whether the module or a user's callback has a hook at the end of the fit, which might load a checkpoint."""
    foreign = [c for c in trainer.callbacks if c is not ours and type(c).__module__.split(".")[0] not in ROOT_PACKAGES]
    return any(overrides(owner, hook) for owner in (module, *foreign) for hook in _END_HOOKS)


@contextmanager
def without_files(trainer: Trainer, module: LightningModule, ours: Callback) -> Iterator[None]:
    """A context for a fit that should leave no checkpoints and no folder of the default logger.

    If a hook might read a checkpoint at the end of the fit, checkpoints go to a temporary folder. The hooks of `ours`,
    the tuning callback, do not count. The changes to the Trainer are not undone.
    """
    trainer.loggers = [muted(logger) if _is_default(logger, trainer) else logger for logger in trainer.loggers]
    savers: list[Any] = [c for c in trainer.checkpoint_callbacks if is_a(c, "callbacks.ModelCheckpoint")]
    if not savers or not _may_read_checkpoints(trainer, module, ours):
        for saver in savers:
            saver.save_top_k, saver.save_last = 0, False
        yield
        return
    with tempfile.TemporaryDirectory() as folder:
        for number, saver in enumerate(savers):
            saver.dirpath = os.path.join(folder, str(number))
        yield


def stop_after(trainer: Any, steps: int, *, always: bool) -> None:
    """Replaces any `EarlyStopping` callbacks by a stop after `steps` steps. With `always`, it stops there anyway.

    It is for a fit that trains on its validation data.
    """
    stoppers = [callback for callback in trainer.callbacks if is_a(callback, "callbacks.EarlyStopping")]
    if stoppers or always:
        trainer.callbacks = [callback for callback in trainer.callbacks if callback not in stoppers]
        trainer.callbacks.append(_StopAtStep(steps))


class _StopAtStep(Callback):
    """Ends a fit at a given step. Unlike `max_steps`, it leaves the length that schedulers plan for as it was."""

    def __init__(self, steps: int) -> None:
        self._steps = steps

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        trainer.should_stop |= trainer.global_step >= self._steps
