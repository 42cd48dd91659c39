"""Runs a training step that does its own optimization, as far as its loss."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NoReturn

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.patches import shadowed


class _ReachedTheUpdate(BaseException):
    """Ends a step where it would change the weights. No `except Exception` of the user's can catch it."""


def loss_of_manual_step(fit: Fit, step: Callable[[], Any]) -> Tensor | None:
    """The sum of the losses that `step` passes to `manual_backward` before it first steps the optimizer.

    No backward pass is run, and neither the optimizer, its gradients nor its schedulers change.
    """
    losses: list[Tensor] = []

    def update(closure: Callable[[], Any] | None = None, **_: Any) -> NoReturn:
        if closure is not None:
            closure()
        raise _ReachedTheUpdate

    def nothing(*_: Any, **__: Any) -> None:
        return None

    module, parameters = fit.module, list(fit.module.parameters())
    optimizers = fit.optimizer, module.optimizers()
    replaced: list[tuple[Any, str, Any]] = [
        (module, "manual_backward", lambda loss, *_, **__: losses.append(loss.reshape(()))),
        *((module, name, nothing) for name in ("clip_gradients", "toggle_optimizer", "untoggle_optimizer")),
        *((optimizer, "step", update) for optimizer in optimizers),
        *((config.scheduler, "step", nothing) for config in fit.trainer.lr_scheduler_configs),
    ]
    with ExitStack() as undo, suppress(_ReachedTheUpdate):
        for patch in replaced:
            undo.enter_context(shadowed(*patch))
        for parameter in parameters:  # they may hold part of an accumulation window, which the step would zero or clip
            undo.callback(setattr, parameter, "grad", parameter.grad)
            parameter.grad = None
        step()
    return sum(losses[1:], losses[0]) if losses else None
