"""Skips the hooks that do nothing. On a small model, calling them is a fifth of each training step."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import Precision
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.utilities.model_helpers import is_overridden

from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.trainers import hook_arguments

_HOOKS_OF_EVERY_STEP = (
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
_CLIPPING_HOOKS = ("configure_gradient_clipping", "clip_gradients")
_TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def _is_inherited(hook: str, owner: object, base: type) -> bool:
    return hook not in vars(owner) and getattr(type(owner), hook) is getattr(base, hook)


def _transfer_does_nothing(trainer: Trainer, module: LightningModule) -> bool:
    """The usual case on a CPU, where finding that out for each batch costs as much as reading it."""
    owners = (module, trainer.datamodule)  # type: ignore[attr-defined]
    return (
        trainer.strategy.root_device.type == "cpu"
        and type(trainer.precision_plugin) is Precision
        and not any(is_overridden(hook, owner) for hook in _TRANSFER_HOOKS for owner in owners)
    )


def skip_idle_hooks(trainer: Trainer, module: LightningModule, callback: Callback, patches: ExitStack) -> None:
    if not isinstance(trainer.profiler, PassThroughProfiler):  # type: ignore[attr-defined]
        return
    for owner, base in ((callback, Callback), (module, LightningModule)):
        for hook in (hook for hook in _HOOKS_OF_EVERY_STEP if _is_inherited(hook, owner, base)):
            patches.enter_context(shadowed(owner, hook, None))  # Lightning passes over what it cannot call
    if not trainer.gradient_clip_val and not any(is_overridden(hook, module) for hook in _CLIPPING_HOOKS):
        patches.enter_context(shadowed(trainer.precision_plugin, "_clip_gradients", _unchanged))
    if hook_arguments(module.training_step, "batch_idx") == 2:  # Lightning inspects the signature at every step
        patches.enter_context(shadowed(trainer.fit_loop.epoch_loop, "_build_kwargs", _batch_and_index))
    if _transfer_does_nothing(trainer, module):
        patches.enter_context(shadowed(module, "_on_before_batch_transfer", _unchanged))
        patches.enter_context(shadowed(trainer.strategy, "batch_to_device", _unchanged))


def _batch_and_index(_: Any, batch: Any, batch_idx: int) -> dict[str, Any]:
    return {"batch": batch, "batch_idx": batch_idx}


def _unchanged(batch: Any, *_: Any, **__: Any) -> Any:
    return batch
