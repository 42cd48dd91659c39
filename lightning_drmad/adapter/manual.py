"""Runs a training step that does its own optimization, with its backward passes and updates taken over."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NoReturn

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.patches import Patch, all_shadowed, nothing


class _ReachedTheUpdate(BaseException):
    """Ends a step where it would change the weights. No `except Exception` of the user's can catch it."""


def _unseen_step(*_: Any, **__: Any) -> NoReturn:
    raise DrMADError(
        "The step calls a plain optimizer's step(), which Lightning does not see, so no tuned rate would reach it. "
        "Step the optimizers that self.optimizers() returns."
    )


@contextmanager
def taken_over(fit: Fit, backward: Callable[..., None], update: Callable[[int], None]) -> Iterator[list[Any]]:
    """A context in which `manual_backward` calls `backward`, and an optimizer's step calls `update` with its number.

    Schedulers stand still, and the list that it gives collects those that were stepped. The parameters start with no
    gradients. They get their own back, which may be part of an accumulation window.
    """

    def step(number: int, closure: Callable[[], Any] | None = None, **_: Any) -> Any:
        output = None if closure is None else closure()
        update(number)
        return output

    module, stepped = fit.module, list[Any]()
    wrappers = module.optimizers()
    wrappers = wrappers if isinstance(wrappers, list) else [wrappers]
    schedulers = [config.scheduler for config in fit.trainer.lr_scheduler_configs]
    patches: list[Patch] = [
        (module, "manual_backward", backward),
        *((optimizer, "step", _unseen_step if wrappers[1:] else partial(step, 0)) for optimizer in fit.optimizers),
        *((wrapper, "step", partial(step, number)) for number, wrapper in enumerate(wrappers)),
        *((each, "step", lambda *_, each=each, **__: stepped.append(each)) for each in schedulers),
    ]
    with ExitStack() as undo:
        undo.enter_context(all_shadowed(patches))
        for parameter in module.parameters():
            undo.callback(setattr, parameter, "requires_grad", parameter.requires_grad)  # a step may toggle them
            undo.callback(setattr, parameter, "grad", parameter.grad)
            parameter.grad = None
        yield stepped


def loss_of_manual_step(fit: Fit, step: Callable[[], Any]) -> Tensor | None:
    """The sum of the losses that `step` passes to `manual_backward` before it first steps an optimizer.

    No backward pass is run, and neither the optimizers, their gradients nor their schedulers change.
    """
    losses: list[Tensor] = []

    def stop(_: int) -> NoReturn:
        raise _ReachedTheUpdate

    idle = [(fit.module, name, nothing) for name in ("clip_gradients", "toggle_optimizer", "untoggle_optimizer")]
    idle += [(optimizer, "step", lambda *_, **__: stop(0)) for optimizer in fit.optimizers if fit.optimizers[1:]]  # type: ignore[misc]
    with (
        taken_over(fit, lambda loss, *_, **__: losses.append(loss.reshape(())), stop),
        all_shadowed(idle),
        suppress(_ReachedTheUpdate),
    ):
        step()
    return sum(losses[1:], losses[0]) if losses else None
