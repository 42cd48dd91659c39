"""Runs validation's hooks outside Lightning's loop, and runs that loop itself without affecting the fit.

The hooks are needed because they may change the model or log the monitored value. Lightning's own loop gives the
figures that the objective is checked against.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from enum import IntEnum
from functools import partial
from typing import Any

from lightning_drmad.adapter.fit import Fit, JointLoader
from lightning_drmad.adapter.logged_metrics import logged_by_validation
from lightning_drmad.adapter.no_writing import files_unchanged
from lightning_drmad.adapter.packages import ROOT_PACKAGES, Callback, beside, is_a, overrides
from lightning_drmad.base.patches import Patch, all_shadowed, nothing, shadowed
from lightning_drmad.base.ranks import alone

_BEFORE_BATCHES = ("on_validation_start", "on_validation_epoch_start")
_STARTS = (*_BEFORE_BATCHES, "on_validation_batch_start")
_ENDS_THAT_LOG = ("on_validation_batch_end", "on_validation_epoch_end")
_EVERY_HOOK = (*_STARTS, *_ENDS_THAT_LOG, "on_validation_end")
_PASSIVE_CALLBACKS = tuple(f"callbacks.{name}" for name in ("ProgressBar", "Checkpoint", "EarlyStopping", "Timer"))


class EndHooks(IntEnum):
    """Whose `on_validation_batch_end` and `on_validation_epoch_end` hooks to run. Each choice includes those before.

    Such hooks may draw plots or report to a search, so no more of them run than the objective needs.
    """

    PAIRED = 0  # those of any owner with a start hook, which they may have to undo
    MODULE = 1  # also the module's
    ALL = 2  # also every acting callback's


def acting_callbacks(fit: Fit) -> list[Any]:
    """The callbacks that could change what validation computes or logs.

    Those are Lightning's `WeightAveraging` and `LambdaCallback`, and the user's own, except for progress bars,
    checkpoints, early stopping and timers.
    """
    return [
        callback
        for callback in fit.callbacks
        if is_a(callback, "callbacks.WeightAveraging", "callbacks.LambdaCallback")
        or not (
            isinstance(callback, Callback)
            or is_a(callback, *_PASSIVE_CALLBACKS)
            or type(callback).__module__.split(".")[0] in ROOT_PACKAGES
        )
    ]


def _overrides_any(owner: Any, hooks: tuple[str, ...]) -> bool:
    return any(overrides(owner, hook) for hook in hooks)


class Hooks:
    """The validation hooks of the module and its acting callbacks, to be called from outside Lightning's loop.

    `paired` lists the owners that have a start hook, all of whose hooks run. `ending` lists those whose batch-end and
    epoch-end hooks run: the paired ones, and whichever `ends` adds.
    """

    def __init__(self, fit: Fit, ends: EndHooks) -> None:
        self._fit, owners = fit, [*acting_callbacks(fit), fit.module]
        wanted = ([], [fit.module], owners)[ends]
        self.paired = [owner for owner in owners if _overrides_any(owner, _STARTS)]
        self.ending = [o for o in owners if o in self.paired or (o in wanted and _overrides_any(o, _ENDS_THAT_LOG))]

    def may_swap_weights(self) -> bool:
        """Whether a hook runs before the first batch, where it might swap in other weights, such as averaged ones."""
        own_eval = overrides(self._fit.module, "on_validation_model_eval")
        return own_eval or any(_overrides_any(owner, _BEFORE_BATCHES) for owner in self.paired)

    def within_reach(self) -> list[Any]:
        """The state outside the module that the hooks may change: callbacks, schedulers and parameter groups."""
        if not self.ending:
            return []
        schedulers = [config.scheduler for config in self._fit.trainer.lr_scheduler_configs]
        callbacks = [owner for owner in self.ending if owner is not self._fit.module]
        return [*map(vars, (*callbacks, *schedulers)), *(x for each in self._fit.optimizers for x in each.param_groups)]

    def call(self, hook: str, *arguments: Any) -> None:
        """Calls one hook on each owner that takes part, and discards what they print or write to files."""
        trainer, module = self._fit.trainer, self._fit.module
        for owner in self.ending if hook in _ENDS_THAT_LOG else self.paired:
            _unheard(getattr(owner, hook), *(() if owner is module else (trainer, module)), *arguments)


def _unheard(hook: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with redirect_stdout(io.StringIO()), files_unchanged():
        return hook(*arguments, **options)


@contextmanager
def validating(fit: Fit, loaders: list[Any]) -> Iterator[None]:
    """A context in which the Trainer says that it is validating, saves no checkpoint, and keeps no new metrics."""
    trainer = fit.trainer
    loop, connector = trainer.fit_loop.epoch_loop.val_loop, trainer._logger_connector
    with ExitStack() as undo:
        undo.enter_context(shadowed(trainer.state, "stage", beside(trainer, "trainer.states.RunningStage").VALIDATING))
        undo.enter_context(shadowed(trainer, "save_checkpoint", nothing))
        undo.enter_context(shadowed(connector, "_callback_metrics", dict(connector._callback_metrics)))
        if loop._combined_loader is None:  # steps may read trainer.val_dataloaders
            combined = _as_combined(trainer, loaders)
            undo.enter_context(shadowed(loop, "_combined_loader", combined))
        yield


def _as_combined(trainer: Any, loaders: list[Any]) -> Any:
    """The loaders in the form in which Lightning's validation loop keeps them."""
    if isinstance(loaders[0], JointLoader):
        return loaders[0].combined()
    return beside(trainer, "utilities.CombinedLoader")(loaders if len(loaders) > 1 else loaders[0], "sequential")


@contextmanager
def as_one_device(fit: Fit) -> Iterator[None]:
    """A context in which this rank acts as a single device, so no metric, log or `all_gather` waits for another."""
    if fit.ranks.size == 1:
        yield
        return
    trainer, real = fit.trainer, fit.trainer.strategy
    single = beside(trainer, "strategies.SingleDeviceStrategy")(
        fit.device, real.accelerator, None, real.precision_plugin
    )
    single.connect(fit.module)
    single.optimizers, single.lr_scheduler_configs = real.optimizers, real.lr_scheduler_configs
    gather_one = single.all_gather  # as under DDP, and unlike on one device, the result has a dimension for the ranks
    single.all_gather = lambda tensor, *args, **kwargs: gather_one(tensor, *args, **kwargs).unsqueeze(0)
    with alone(), shadowed(trainer._accelerator_connector, "strategy", single):
        yield


def lightnings_own_figures(fit: Fit, hooks: Hooks, loaders: list[Any], limit: float) -> dict[str, Any]:
    """Runs a new copy of Lightning's validation loop with these hooks, and returns the metrics that it logs.

    `limit` is its `limit_val_batches`. The Trainer is left as it was, but the caller must restore the module.
    """
    trainer, module, epoch_loop = fit.trainer, fit.module, fit.trainer.fit_loop.epoch_loop
    real, callbacks = epoch_loop.val_loop, [owner for owner in hooks.ending if owner is not fit.module]
    loop = type(real)(trainer, real._trainer_fn, real._stage, verbose=False, inference_mode=False)
    loop._data_source = type(real._data_source)(_as_combined(trainer, loaders), real._data_source.name)
    patches: list[Patch] = [
        (epoch_loop, "val_loop", loop),
        (trainer, "_logger_connector", type(trainer._logger_connector)(trainer)),
        (trainer, "callbacks", callbacks),
        (trainer, "limit_val_batches", limit),
        (trainer, "_last_val_time", None),
        *((part, "log", partial(type(part).log, part)) for part in module.modules() if is_a(part, "LightningModule")),  # type: ignore[attr-defined]
        *((callback, "log", partial(type(module).log, module)) for callback in callbacks),
        *((owner, hook, partial(_unheard, getattr(owner, hook))) for owner in hooks.ending for hook in _EVERY_HOOK),
        *((owner, "on_validation_end", nothing) for owner in (*callbacks, module) if owner not in hooks.paired),
        *((module, hook, nothing) for hook in _ENDS_THAT_LOG if module not in hooks.ending),
    ]
    with ExitStack() as undo:
        for manager in (validating(fit, loaders), as_one_device(fit), redirect_stdout(io.StringIO())):
            undo.enter_context(manager)
        undo.enter_context(all_shadowed(patches))
        undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        undo.callback(loop.teardown)
        loop.run()
        return logged_by_validation(trainer)
