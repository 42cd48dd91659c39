"""Attaches functions to the points in Lightning's training loop that it offers no hook for.

Each patch lasts until `fit.patches` closes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import is_a
from lightning_drmad.base.patches import all_shadowed, shadowed


def _around(fit: Fit, owner: object, name: str, wrapper: Callable[..., Any]) -> None:
    """Replaces a method of `owner` by `wrapper`, which receives the original method as its first argument."""
    original = getattr(owner, name)

    def replacement(*arguments: Any, **options: Any) -> Any:
        return original(*arguments, **options) if fit.is_suspended else wrapper(original, *arguments, **options)

    fit.patches.enter_context(shadowed(owner, name, replacement))


def _inside(
    context: Callable[[], AbstractContextManager[None]], call: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    with context():
        return call(*args, **kwargs)


def _followed_by(after: Callable[[], None], call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    output = call(*args, **kwargs)
    after()
    return output


def around_loading(fit: Fit, wrapper: Callable[[Callable[[Any], Any], Any], Any]) -> None:
    """Makes Lightning iterate `wrapper(prepare, loader)` in place of each training and validation loader.

    `prepare` is the strategy's own processing of a loader, which the wrapper should call.
    """
    _around(fit, fit.trainer.strategy, "process_dataloader", wrapper)


def around_training_step(fit: Fit, wrapper: Callable[..., Any]) -> None:
    """Runs `wrapper(step, batch, ...)` in place of each training step, where `step` is the original."""
    _around(fit, fit.trainer.strategy, "training_step", wrapper)


def around_backward(fit: Fit, context: Callable[[], AbstractContextManager[None]]) -> None:
    """Runs each backward pass of training inside `context()`."""
    _around(fit, fit.trainer.strategy, "backward", partial(_inside, context))


def before_backward(fit: Fit, note: Callable[[Any], None]) -> None:
    """Calls `note` with the loss ahead of each backward pass of training."""

    def wrapper(backward: Callable[..., Any], loss: Any, *arguments: Any, **options: Any) -> Any:
        note(loss)
        return backward(loss, *arguments, **options)

    _around(fit, fit.trainer.strategy, "backward", wrapper)


def defer_rate_monitors(fit: Fit, defer: Callable[[Callable[[], Any]], None]) -> None:
    """Hands `defer` each call of a hook in which a `LearningRateMonitor` reads the optimizer, to make when it will."""

    def wrapper(hook: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        defer(partial(hook, *arguments, **options))

    for monitor in (each for each in fit.callbacks if is_a(each, "callbacks.LearningRateMonitor")):
        for name in ("on_train_batch_start", "on_train_epoch_start"):
            _around(fit, monitor, name, wrapper)


def after_train_start(fit: Fit, after: Callable[[], None]) -> None:
    """Calls `after` once every `on_train_start` hook has run. The module's own comes after any callback's."""
    _around(fit, fit.trainer.fit_loop, "on_run_start", partial(_followed_by, after))


def before_validation(fit: Fit, before: Callable[[], None]) -> None:
    """Calls `before` ahead of each run of the validation loop, before its hooks run or its loader draws a seed."""

    def wrapper(run: Callable[[], Any]) -> Any:
        before()
        return run()

    _around(fit, fit.trainer.fit_loop.epoch_loop.val_loop, "run", wrapper)


def after_validation(fit: Fit, after: Callable[[], None]) -> None:
    """Calls `after` once each run of the validation loop has ended."""
    _around(fit, fit.trainer.fit_loop.epoch_loop.val_loop, "run", partial(_followed_by, after))


def on_best_checkpoint(fit: Fit, note: Callable[[dict[str, Any], str], None]) -> None:
    """Calls `note` with the weights and path of each new best file of the `ModelCheckpoint` that has a monitor."""

    def wrapper(save: Callable[..., None], checkpoint: dict[str, Any], path: Any, *rest: Any, **options: Any) -> None:
        if saver is not None and str(path) == str(saver.best_model_path):
            note(checkpoint["state_dict"], str(path))
        save(checkpoint, path, *rest, **options)

    savers = (each for each in fit.callbacks if is_a(each, "callbacks.ModelCheckpoint") and each.monitor is not None)
    if (saver := next(savers, None)) is not None:
        _around(fit, fit.trainer.strategy, "save_checkpoint", wrapper)


def around_validation(fit: Fit, context: Callable[[], AbstractContextManager[None]]) -> None:
    """Runs each run of the validation loop inside `context()`, with all its hooks."""
    _around(fit, fit.trainer.fit_loop.epoch_loop.val_loop, "run", partial(_inside, context))


def around_saving(fit: Fit, context: Callable[[], AbstractContextManager[None]]) -> None:
    """Writes each checkpoint inside `context()`. Callbacks get no hook for one that has only the weights."""
    _around(fit, fit.trainer, "save_checkpoint", partial(_inside, context))


def around_gradient_hooks(fit: Fit, before: Callable[[int], None], after: Callable[[int], None]) -> None:
    """Calls `before` ahead of the `on_before_optimizer_step` hooks, and `after` once the gradient has been clipped.

    Both get the optimizer's number.
    """

    def wrapper(hooks_and_clipping: Callable[..., None], module: Any, optimizer: Any) -> None:
        before(number := fit.number_of(optimizer))
        hooks_and_clipping(module, optimizer)
        after(number)

    _around(fit, fit.trainer.precision_plugin, "_after_closure", wrapper)


def after_optimizer_step(fit: Fit, after: Callable[[], None]) -> None:
    """Calls `after` once each optimizer step has been taken.

    Unlike torch's own hook, it works for wrappers such as Lookahead, which skip `Optimizer.__init__`.
    """
    _around(fit, fit.trainer.precision_plugin, "optimizer_step", partial(_followed_by, after))


def add_to_closure(fit: Fit, term: Callable[[], Any]) -> None:
    """Adds `term()` to the loss that the optimizer's closure returns, so that a line search sees it."""

    def wrapper(closure: Callable[..., Any], *arguments: Any) -> Any:
        loss = closure(*arguments)
        return loss if loss is None else loss + term()

    _around(fit, fit.trainer.precision_plugin, "_wrap_closure", wrapper)


def on_clipping(fit: Fit, note: Callable[[bool, float], None]) -> None:
    """Calls `note(by_norm, limit)` whenever Lightning clips the gradient. `by_norm` is false for clipping by value."""

    def wrapper(
        clip: Callable[..., None], optimizer: Any, clip_val: float = 0.0, gradient_clip_algorithm: Any = "norm"
    ) -> None:
        if clip_val > 0:
            note(bool(gradient_clip_algorithm == "norm"), float(clip_val))
        clip(optimizer, clip_val, gradient_clip_algorithm)

    _around(fit, fit.trainer.precision_plugin, "clip_gradients", wrapper)


def on_optimizers(fit: Fit, check: Callable[[list[Any]], None]) -> None:
    """Calls `check` with the user's optimizers once they are built."""

    def wrapper(set_up: Callable[[Any], None], trainer: Any) -> None:
        set_up(trainer)
        check([each for each in trainer.optimizers if type(each).__name__ != "_MockOptimizer"])

    _around(fit, fit.trainer.strategy, "setup_optimizers", wrapper)


def after_the_modules_save_hook(module: Any, after: Callable[[dict[str, Any]], None]) -> None:
    """Calls `after` with the checkpoint that is being written. Use it in a callback's hook, which comes earlier."""

    def once(checkpoint: dict[str, Any]) -> None:
        patch.close()
        module.on_save_checkpoint(checkpoint)
        after(checkpoint)

    (patch := ExitStack()).enter_context(shadowed(module, "on_save_checkpoint", once))


def validate_on_a_part(fit: Fit, divide: Callable[[Any], tuple[Any, Any]]) -> None:
    """Makes Lightning train on one of the two loaders that `divide` makes of the user's, and validate on the other."""
    training, validation = fit.trainer.fit_loop._data_source, fit.trainer.fit_loop.epoch_loop.val_loop._data_source
    own, parts = training.dataloader, list[Any]()

    def take(part: int) -> Any:
        if not parts or (part == 0 and fit.training_loaders()):  # the latter is a reload
            parts[:] = divide(own())
        return parts[part]

    patches = (training, "dataloader", partial(take, 0)), (validation, "dataloader", partial(take, 1))
    fit.patches.enter_context(all_shadowed([*patches, (validation, "is_defined", lambda: True)]))
