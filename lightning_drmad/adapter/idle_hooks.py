"""Skips the hooks that do nothing. On a small model, calling them is a fifth of each training step."""

from __future__ import annotations

from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import Callback, beside, is_a, overrides
from lightning_drmad.adapter.steps import takes
from lightning_drmad.adapter.trainers import callbacks_of
from lightning_drmad.patches import shadowed

_HOOKS_OF_EVERY_STEP = (
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
_CALLERS = {"pre_backward": "on_before_backward", "post_backward": "on_after_backward"}  # of the precision plugin
_CLIPPING_HOOKS = ("configure_gradient_clipping", "clip_gradients")
_TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def _is_inherited(hook: str, owner: object, base: type) -> bool:
    return hook not in vars(owner) and getattr(type(owner), hook, None) is getattr(base, hook)


def _transfer_does_nothing(fit: Fit) -> bool:
    """The usual case on a CPU, where finding that out for each batch costs as much as reading it."""
    owners = (fit.module, fit.trainer.datamodule)  # type: ignore[attr-defined]
    return (
        fit.device.type == "cpu"
        and type(fit.trainer.precision_plugin) is beside(fit.trainer, "plugins.Precision")
        and not any(overrides(owner, hook) for hook in _TRANSFER_HOOKS for owner in owners)
    )


def skip_idle_hooks(fit: Fit, callback: Callback) -> None:
    trainer, module, patches = fit.trainer, fit.module, fit.patches
    if not is_a(trainer.profiler, "profilers.PassThroughProfiler"):  # type: ignore[attr-defined]
        return
    for caller, hook in _CALLERS.items():
        _skip_if_no_one_listens(fit, caller, hook)
    for owner, base in ((callback, Callback), (module, beside(module, "LightningModule"))):
        for hook in (hook for hook in _HOOKS_OF_EVERY_STEP if _is_inherited(hook, owner, base)):
            patches.enter_context(shadowed(owner, hook, None))  # Lightning passes over what it cannot call
    if not trainer.gradient_clip_val and not any(overrides(module, hook) for hook in _CLIPPING_HOOKS):
        patches.enter_context(shadowed(trainer.precision_plugin, "_clip_gradients", _unchanged))
    if takes(module, "training_step", "batch_idx", min_args=2):  # Lightning inspects the signature at every step
        patches.enter_context(shadowed(trainer.fit_loop.epoch_loop, "_build_kwargs", _batch_and_index))
    if _transfer_does_nothing(fit):
        patches.enter_context(shadowed(module, "_on_before_batch_transfer", _unchanged))
        patches.enter_context(shadowed(trainer.strategy, "batch_to_device", _unchanged))


def _skip_if_no_one_listens(fit: Fit, caller: str, hook: str) -> None:
    plugin, callbacks = fit.trainer.precision_plugin, list(callbacks_of(fit.trainer))
    owners = [(fit.module, "LightningModule"), *((callback, "Callback") for callback in callbacks)]
    if _is_inherited(caller, plugin, beside(fit.trainer, "plugins.Precision")) and all(
        _is_inherited(hook, owner, beside(owner, base)) for owner, base in owners
    ):
        call = getattr(plugin, caller)

        def skipped(loss: Any, module: Any) -> Any:
            return loss if callbacks_of(fit.trainer) == callbacks else call(loss, module)

        fit.patches.enter_context(shadowed(plugin, caller, skipped))


def _batch_and_index(_: Any, batch: Any, batch_idx: int) -> dict[str, Any]:
    return {"batch": batch, "batch_idx": batch_idx}


def _unchanged(batch: Any, *_: Any, **__: Any) -> Any:
    return batch
