"""Validation's hooks, called from outside Lightning's loop; and that loop itself, run so that it leaves no trace."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from enum import IntEnum
from functools import partial
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import ROOT_PACKAGES, Callback, beside, is_a, overrides
from lightning_drmad.patches import shadowed
from lightning_drmad.ranks import alone

_BEFORE_BATCHES = ("on_validation_start", "on_validation_epoch_start")
_STARTS = (*_BEFORE_BATCHES, "on_validation_batch_start")
_ENDS_THAT_LOG = ("on_validation_batch_end", "on_validation_epoch_end")
_ONLOOKERS = tuple(f"callbacks.{name}" for name in ("ProgressBar", "Checkpoint", "EarlyStopping", "Timer"))


class EndHooks(IntEnum):
    """Whose end hooks run. They may draw plots or report to a search, so no more run than are needed."""

    PAIRED = 0  # of whatever has a start hook
    MODULE = 1
    ALL = 2


def acting_callbacks(fit: Fit) -> list[Any]:
    """Those that could change what validation computes."""
    return [
        callback
        for callback in fit.callbacks
        if is_a(callback, "callbacks.WeightAveraging", "callbacks.LambdaCallback")
        or not (
            isinstance(callback, Callback)
            or is_a(callback, *_ONLOOKERS)
            or type(callback).__module__.split(".")[0] in ROOT_PACKAGES
        )
    ]


def _nothing(*_: Any, **__: Any) -> None:
    return None


def _has(owner: Any, hooks: tuple[str, ...]) -> bool:
    return any(overrides(owner, hook) for hook in hooks)


class Hooks:
    def __init__(self, fit: Fit, ends: EndHooks) -> None:
        self._fit, owners = fit, [*acting_callbacks(fit), fit.module]
        wanted = ([], [fit.module], owners)[ends]
        self.paired = [owner for owner in owners if _has(owner, _STARTS)]
        self.ending = [o for o in owners if o in self.paired or (o in wanted and _has(o, _ENDS_THAT_LOG))]

    def may_swap_weights(self) -> bool:
        own_eval = overrides(self._fit.module, "on_validation_model_eval")
        return own_eval or any(_has(owner, _BEFORE_BATCHES) for owner in self.paired)

    def within_reach(self) -> list[Any]:
        """What the hooks may change beside the module."""
        if not self.ending:
            return []
        schedulers = [config.scheduler for config in self._fit.trainer.lr_scheduler_configs]
        callbacks = [owner for owner in self.ending if owner is not self._fit.module]
        return [*map(vars, (*callbacks, *schedulers)), *self._fit.optimizer.param_groups]

    def call(self, hook: str, *arguments: Any) -> None:
        trainer, module = self._fit.trainer, self._fit.module
        for owner in self.ending if hook in _ENDS_THAT_LOG else self.paired:
            with redirect_stdout(io.StringIO()):
                getattr(owner, hook)(*(() if owner is module else (trainer, module)), *arguments)


@contextmanager
def validating(fit: Fit, loaders: list[Any]) -> Iterator[None]:
    """Inside, the Trainer says that it is validating, and saves nothing."""
    trainer = fit.trainer
    loop, connector = trainer.fit_loop.epoch_loop.val_loop, trainer._logger_connector
    with ExitStack() as undo:
        undo.enter_context(shadowed(trainer.state, "stage", beside(trainer, "trainer.states.RunningStage").VALIDATING))
        undo.enter_context(shadowed(trainer, "save_checkpoint", _nothing))
        undo.enter_context(shadowed(connector, "_callback_metrics", dict(connector._callback_metrics)))
        if loop._combined_loader is None:  # steps may read trainer.val_dataloaders
            combined = beside(trainer, "utilities.CombinedLoader")(_as_given(loaders), "sequential")
            undo.enter_context(shadowed(loop, "_combined_loader", combined))
        yield


def _as_given(loaders: list[Any]) -> Any:
    return loaders if len(loaders) > 1 else loaders[0]


@contextmanager
def as_one_device(fit: Fit) -> Iterator[None]:
    """Inside, no metric, log or `all_gather` waits for another rank."""
    if fit.ranks.size == 1:
        yield
        return
    trainer, real = fit.trainer, fit.trainer.strategy
    single = beside(trainer, "strategies.SingleDeviceStrategy")(
        fit.device, real.accelerator, None, real.precision_plugin
    )
    single.connect(fit.module)
    single.optimizers, single.lr_scheduler_configs = real.optimizers, real.lr_scheduler_configs
    with alone(), shadowed(trainer._accelerator_connector, "strategy", single):
        yield


def lightnings_own_figures(fit: Fit, hooks: Hooks, loaders: list[Any], limit: float) -> dict[str, Any]:
    """What Lightning's validation loop logs with these hooks. The caller puts the module back."""
    trainer, module, epoch_loop = fit.trainer, fit.module, fit.trainer.fit_loop.epoch_loop
    real, callbacks = epoch_loop.val_loop, [owner for owner in hooks.ending if owner is not fit.module]
    loop = type(real)(trainer, real._trainer_fn, real._stage, verbose=False, inference_mode=False)
    loop._data_source = type(real._data_source)(_as_given(loaders), real._data_source.name)
    patches: list[tuple[Any, str, Any]] = [
        (epoch_loop, "val_loop", loop),
        (trainer, "_logger_connector", type(trainer._logger_connector)(trainer)),
        (trainer, "callbacks", callbacks),
        (trainer, "limit_val_batches", limit),
        (trainer, "_last_val_time", None),
        *((part, "log", partial(type(part).log, part)) for part in module.modules() if is_a(part, "LightningModule")),  # type: ignore[attr-defined]
        *((callback, "log", partial(type(module).log, module)) for callback in callbacks),
        *((owner, "on_validation_end", _nothing) for owner in (*callbacks, module) if owner not in hooks.paired),
        *((module, hook, _nothing) for hook in _ENDS_THAT_LOG if module not in hooks.ending),
    ]
    with ExitStack() as undo:
        for manager in (validating(fit, loaders), as_one_device(fit), redirect_stdout(io.StringIO())):
            undo.enter_context(manager)
        for patch in patches:
            undo.enter_context(shadowed(*patch))
        undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        undo.callback(loop.teardown)
        loop.run()
        return dict(trainer.callback_metrics)
