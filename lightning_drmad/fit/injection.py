"""Applies hyperparameter values to a running fit, as if they had been written into the model.

`Injection` does that by wrapping Lightning's training step and optimizer step. It reports each stage of a step to an
`Observer`, which is how a fit is recorded or tuned while it runs.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.optim import LBFGS

from lightning_drmad.adapter.interception import (
    add_to_closure,
    after_optimizer_step,
    after_train_start,
    around_backward,
    around_gradient_hooks,
    around_training_step,
    before_backward,
    defer_rate_monitors,
)
from lightning_drmad.adapter.steps import loss_in
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.loaders import Draws, example_indices
from lightning_drmad.fit.stated_rates import StatedRates
from lightning_drmad.fit.tuned_settings import multiplied, own_settings
from lightning_drmad.fit.weights import History, TrainedWeights
from lightning_drmad.kinds.declarations import Declarations, starting_values
from lightning_drmad.kinds.kind import Layout


class Observer:
    """Receives a call at each stage of every training step, from the first batch on.

    This base class does nothing, which is all that training with fixed values needs. An accumulation window is the run
    of batches whose gradients are summed for one optimizer step.
    """

    #: Whether parameters may be frozen, thawed or added during the fit.
    follows_new_parameters = True
    #: Whether a rate that the user states in absolute terms is spared the tuned factor. A reverse pass cannot allow it.
    spares_stated_rates = True

    def on_weights(self, weights: TrainedWeights) -> None:
        """Called with the trained weights before the first batch, and again whenever the set of parameters changes.

        For a model with lazy modules, the first call follows the first forward pass.
        """

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        """Called before each `training_step`. `opens_window` marks the first batch of an accumulation window."""

    def after_loss(self, loss: Tensor) -> None: ...

    def on_overflow(self) -> None:
        """Called in place of `on_gradient` when the gradient scaler will skip this step."""

    def on_several_losses(self) -> None:
        """Called after each batch in which the optimizers did not all follow one loss, as those of a GAN do not."""

    def on_gradient(self, optimizer: int) -> None:
        """Called once this optimizer's gradient includes the penalties, before the user's hooks and clipping."""

    def before_update(self, step: int) -> None:
        """Called just before the optimizer's update, with the gradient complete and clipped.

        Under a weight map, the parameters hold the unmapped tensors at this point: see `TrainedWeights`.
        """

    def on_rate(self, optimizer: int, applied: float) -> None:
        """Called with the highest rate of the update that follows, if the rate is tuned."""

    def after_update(self, steps_taken: int) -> None:
        """Called after the update, or with several optimizers, after the last of a batch."""

    def finish(self) -> dict[str, Any] | None:
        """Called when training ends. Returns the observer's findings as tensors and plain data, if it has any."""
        return None

    def saved(self) -> dict[str, Any]:
        """The state to store in a Lightning checkpoint, as tensors and plain data."""
        return {}


class Injection:
    """Makes the declared hyperparameters act on one fit, by wrapping its training step and its optimizer step.

    Building it installs the wrappers, which last until `fit.patches` closes. `values` gains the starting values that it
    lacks, in place. `resumed` is what `saved` returned in an earlier run, or empty; it is passed to `new_observer` at
    the first batch.
    """

    def __init__(
        self,
        feed: Feed,
        declared: Declarations,
        values: dict[str, Tensor],
        new_observer: Callable[[dict[str, Any]], Observer],
        resumed: dict[str, Any],
    ) -> None:
        self._feed, self._declared, self._values = feed, declared, values
        self._fit = fit = feed.fit
        self._follow_optimizer()
        self._monitors: list[Callable[[], Any]] = []
        self._new_observer, self._resumed = new_observer, resumed
        # Both wait for the first batch, because a model may set its weights as late as `on_train_batch_start`.
        self.observer: Observer | None = None
        self._weights: TrainedWeights | None = None
        self._steps_taken: int = resumed.get("steps_taken", 0)
        reached = resumed.get("reached", ())  # None from version 1, whose penalties never waited
        every_name = (name for name, _ in fit.module.named_parameters())
        self._history = History(dict(resumed.get("origins", {})), set(every_name if reached is None else reached))
        self._losses_in_window = 0
        self._has_loss = False
        self._backward_passes, self._stepped = 0, set[int]()  # in this batch
        self._draws: Draws | None = None
        self._in_step = False  # an optimizer such as LBFGS may ask for the same batch's loss again
        self._during_update = fit.patches.enter_context(ExitStack())
        around_training_step(fit, self._on_training_step)
        around_gradient_hooks(fit, self._complete_gradient, self._before_update)
        after_optimizer_step(fit, self._after_update)
        if isinstance(fit.optimizer, LBFGS):
            add_to_closure(fit, self._penalty)
        self._is_manual = not fit.module.automatic_optimization
        if self._is_manual:  # the backward pass and the update then happen inside the step
            before_backward(fit, self._note_loss)
        elif declared.on_step:  # activation checkpointing runs parts of the step again there
            around_backward(fit, partial(Declarations(declared.on_step).around_step, fit.module, values, {}, None))
        if declared.on_optimizer:
            defer_rate_monitors(fit, self._monitors.append)
        if self._stated and resumed.get("own_rates"):
            for stated in self._stated:
                stated.was_set = resumed["rate_was_set"]
            after_train_start(fit, partial(self._notice_a_new_rate, resumed["own_rates"]))

    @property
    def weights(self) -> TrainedWeights | None:
        """None until the first batch."""
        return self._weights

    def _follow_optimizer(self) -> None:
        """Reads the user's configured settings from the fit's optimizers, which may have been rebuilt."""
        fit, names = self._fit, self._declared.tuned_settings
        self._optimizers = list(fit.optimizers)
        self._stated = [StatedRates(fit, optimizer) for optimizer in fit.optimizers if "lr" in names]
        own = own_settings(fit.optimizers, names)
        self._layout = Layout(fit.module, self._feed.example_count, fit.planned_steps, own)

    @property
    def _has_several(self) -> bool:
        return len(self._optimizers) > 1

    def _rates(self) -> list[float]:
        return [float(group["lr"]) for optimizer in self._optimizers for group in optimizer.param_groups]

    def _notice_a_new_rate(self, saved: list[float]) -> None:
        for stated in self._stated if self._rates() != saved else ():
            stated.was_set = True

    def _tuned_settings(self, number: int, *, for_user: bool) -> AbstractContextManager[None]:
        """A context in which the optimizer with this number holds the settings of the coming update."""
        if self._weights is None or self.observer is None or not self._weights.effects.tuned_settings:
            return nullcontext()
        optimizer, tuned = self._optimizers[number], self._weights.effects.factors_at(self._steps_taken, number)
        factors = {name: [factor] * len(optimizer.param_groups) for name, factor in tuned.items()}
        if self._stated and self.observer.spares_stated_rates:
            factors["lr"] = self._stated[number].factors(tuned["lr"])
        return multiplied(optimizer, factors, for_user=for_user)

    def _start(self) -> Observer:
        """Creates the observer just before the first training step, and attaches the weights unless some are lazy."""
        self.observer = self._new_observer(self._resumed)
        in_loss = {name: kind for name, kind in self._declared.in_loss.items() if name not in self._declared.in_hyper}
        self._values.update(starting_values(in_loss, self._layout, self._values))
        if not any(nn.parameter.is_lazy(p) for p in self._fit.module.parameters()):
            self._attach(self.observer)
        elif self._declared.weight_maps:
            raise DrMADError("Scale and Sharing cannot start from lazy modules. Run one batch through the model first.")
        return self.observer

    def _attach(self, observer: Observer) -> None:
        """Binds the values to the parameters that the optimizer trains at present, and tells the observer."""
        declared, values = self._declared, self._values
        others = {name: kind for name, kind in declared.items() if name not in declared.in_loss}
        values.update(starting_values(others, self._layout, values, extend=self._weights is not None))
        unmapped, self._resumed = self._resumed.get("unmapped", {}), {}
        self._weights = TrainedWeights(self._fit.optimizers, declared, values, self._layout, unmapped, self._history)
        observer.on_weights(self._weights)

    def _attach_again(self) -> None:
        assert self._weights is not None and self.observer is not None
        if self._weights.unmapped or not self.observer.follows_new_parameters:
            raise DrMADError(
                "Parameters were thawed, frozen or added to the optimizer during training, or the optimizer was "
                "rebuilt, which DrMAD, Scale and Sharing cannot follow. Fit each stage on its own."
            )
        self._attach(self.observer)

    def _on_training_step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        fit, is_rebuilt = self._fit, self._fit.optimizers != self._optimizers
        if is_rebuilt:
            self._follow_optimizer()
        # Within a step, several optimizers may each freeze the others' parameters.
        if self._weights is not None and (is_rebuilt or (self._has_several and not self._weights.are_current())):
            self._attach_again()
        observer = self.observer or self._start()
        opens_window = fit.batch_index % fit.trainer.accumulate_grad_batches == 0
        if opens_window:
            self._losses_in_window = 0
        draws = self._draws = self._draws if self._in_step else self._feed.take_draws()
        observer.before_loss(arguments[0], draws, opens_window and not self._in_step)
        example_weights = self._declared.example_weights(self._values, example_indices(draws))
        applied = self._declared.around_step(fit.module, self._values, example_weights, arguments[0])
        with applied, nullcontext() if self._is_manual else self._tuned_settings(0, for_user=True):
            output = step(*arguments)
        if not self._is_manual:
            self._note_loss(loss_in(output))
        if self._has_several:
            self._end_batch(observer)
        return output

    def _end_batch(self, observer: Observer) -> None:
        if self._backward_passes > 1 or 0 < len(self._stepped) < len(self._optimizers):
            observer.on_several_losses()
        if self._stepped:
            self._count_step()
        self._backward_passes, self._stepped = 0, set()

    def _note_loss(self, loss: Tensor | None) -> None:
        assert self.observer is not None
        if self._weights is None:
            self._attach(self.observer)
        self._has_loss = loss is not None
        if loss is not None:
            self._losses_in_window += 1
            self._backward_passes += 1
            self.observer.after_loss(loss)

    def _complete_gradient(self, number: int) -> None:
        """Applies the weight maps and penalties to the accumulated gradient, ahead of the user's hooks and clipping."""
        assert self._weights is not None and self.observer is not None
        if not (self._has_several or self._weights.are_current()):
            self._attach_again()
        skipped = self._fit.scaler_skips_step(self._optimizers[number], has_loss=self._has_loss)
        self._weights.prepare_update(0 if skipped else self._penalty_share(), number)
        self._in_step = True
        self._stepped.add(number)
        if skipped:
            self.observer.on_overflow()
        else:
            self.observer.on_gradient(number)

    def _penalty_share(self) -> float:
        """The fraction of a full accumulation window that gave a loss, which scales the penalties' gradient."""
        if self._is_manual:
            return 1
        return 0 if self._fit.skips_backward else self._losses_in_window / self._fit.trainer.accumulate_grad_batches

    def _penalty(self) -> Tensor | float:
        """The penalties' value, scaled like one batch's loss, for the line search of LBFGS."""
        assert self._weights is not None
        return self._weights.effects.penalty(self._weights.parameters) / self._fit.trainer.accumulate_grad_batches

    def _before_update(self, number: int) -> None:
        """Puts the tuned settings into the optimizer. `_after_update` puts the user's own back."""
        assert self._weights is not None and self.observer is not None
        self.observer.before_update(self._steps_taken)
        self._during_update.enter_context(self._tuned_settings(number, for_user=False))
        if self._stated:
            self.observer.on_rate(number, max(float(group["lr"]) for group in self._optimizers[number].param_groups))
        while self._monitors:  # only now is the rate certain
            self._monitors.pop(0)()

    def _after_update(self) -> None:
        assert self._weights is not None and self.observer is not None
        self._during_update.close()
        self._weights.finish_update()
        self._in_step = False
        self._losses_in_window = 0
        if not self._has_several:
            self._count_step()

    def _count_step(self) -> None:
        assert self.observer is not None
        self._steps_taken += 1
        self.observer.after_update(self._steps_taken)

    def saved(self) -> dict[str, Any]:
        """The state to store in a Lightning checkpoint, the observer's included."""
        if self._weights is None or self.observer is None:
            return {"steps_taken": self._steps_taken, "unmapped": {}} | self._resumed
        own = {"steps_taken": self._steps_taken, "unmapped": dict(self._weights.unmapped)}
        own |= {"origins": dict(self._history.origins), "reached": sorted(self._history.reached)}
        if self._stated:
            own |= {"own_rates": self._rates(), "rate_was_set": self._stated[0].was_set}
        return own | self.observer.saved()
