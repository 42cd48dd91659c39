"""Applies hyperparameter values to a running fit, as if they had been written into the model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.optim import LBFGS

from lightning_drmad.adapter.interception import (
    add_to_closure,
    after_optimizer_step,
    around_gradient_hooks,
    around_training_step,
)
from lightning_drmad.adapter.steps import loss_in
from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.declarations import Declarations, starting_values
from lightning_drmad.hyperparameters.kind import Layout
from lightning_drmad.training.feed import Feed
from lightning_drmad.training.loaders import Draws, example_indices
from lightning_drmad.training.weights import History, TrainedWeights


class Observer:
    """Watches a fit from its first batch on. This one does nothing."""

    #: Whether parameters may be frozen, thawed or added during the fit.
    follows_new_parameters = True

    def on_weights(self, weights: TrainedWeights) -> None:
        """Before the first batch; for lazy modules, after its forward pass. Again whenever the parameters change."""

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        """`opens_window` marks the first batch of those that are accumulated for one step."""

    def after_loss(self, loss: Tensor) -> None: ...

    def on_overflow(self) -> None:
        """In place of `on_gradient`: the scaler will skip this step."""

    def on_gradient(self) -> None:
        """The penalised gradient is there, and no hook or clipping has changed it yet."""

    def before_update(self, step: int) -> None:
        """The gradient is complete and clipped, and the parameters hold z."""

    def after_update(self, steps_taken: int) -> None: ...

    def finish(self) -> dict[str, Any] | None:
        """Called when training ends. It returns what it found, as tensors and plain data."""
        return None

    def saved(self) -> dict[str, Any]:
        """Tensors and plain data for a Lightning checkpoint."""
        return {}


class Injection:
    """Wraps one fit's training step and optimizer step. `resumed` is what `saved` gave, or nothing."""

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
        self._layout = Layout(fit.module, feed.example_count, fit.planned_steps)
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
        self._draws: Draws | None = None
        self._in_step = False  # an optimizer such as LBFGS may ask for the same batch's loss again
        self._own_settings: list[dict[str, Any]] = []
        around_training_step(fit, self._on_training_step)
        around_gradient_hooks(fit, self._complete_gradient, self._before_update)
        after_optimizer_step(fit, self._after_update)
        if isinstance(fit.optimizer, LBFGS):
            add_to_closure(fit, self._penalty)

    def _start(self) -> Observer:
        self.observer = self._new_observer(self._resumed)
        in_loss = {name: kind for name, kind in self._declared.in_loss.items() if name not in self._declared.in_hyper}
        self._values.update(starting_values(in_loss, self._layout, self._values))
        if not any(nn.parameter.is_lazy(p) for p in self._fit.module.parameters()):
            self._attach(self.observer)
        elif self._declared.weight_maps:
            raise DrMADError("Scale and Sharing cannot start from lazy modules. Run one batch through the model first.")
        return self.observer

    def _attach(self, observer: Observer) -> None:
        declared, values = self._declared, self._values
        others = {name: kind for name, kind in declared.items() if name not in declared.in_loss}
        values.update(starting_values(others, self._layout, values, extend=self._weights is not None))
        unmapped, self._resumed = self._resumed.get("unmapped", {}), {}
        self._weights = TrainedWeights(self._fit.optimizer, declared, values, self._layout, unmapped, self._history)
        observer.on_weights(self._weights)

    def _on_training_step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        fit, observer = self._fit, self.observer or self._start()
        opens_window = fit.batch_index % fit.trainer.accumulate_grad_batches == 0
        if opens_window:
            self._losses_in_window = 0
        draws = self._draws = self._draws if self._in_step else self._feed.take_draws()
        observer.before_loss(arguments[0], draws, opens_window and not self._in_step)
        example_weights = self._declared.example_weights(self._values, example_indices(draws))
        with self._declared.around_step(fit.module, self._values, example_weights):
            output = step(*arguments)
        if self._weights is None:
            self._attach(observer)
        loss = loss_in(output)
        self._has_loss = loss is not None
        if loss is not None:
            self._losses_in_window += 1
            observer.after_loss(loss)
        return output

    def _complete_gradient(self) -> None:
        assert self._weights is not None and self.observer is not None
        if not self._weights.are_current():
            if self._weights.unmapped or not self.observer.follows_new_parameters:
                raise DrMADError(
                    "Parameters were thawed, frozen or added to the optimizer during training, which DrMAD, Scale and "
                    "Sharing cannot follow. Use Online, or fit each stage on its own."
                )
            self._attach(self.observer)
        skipped = self._fit.scaler_skips_step(has_loss=self._has_loss)
        self._weights.prepare_update(0 if skipped else self._share())
        self._in_step = True
        (self.observer.on_overflow if skipped else self.observer.on_gradient)()

    def _share(self) -> float:
        """How often a penalty in the loss would have counted in this step."""
        return 0 if self._fit.skips_backward else self._losses_in_window / self._fit.trainer.accumulate_grad_batches

    def _penalty(self) -> Tensor | float:
        assert self._weights is not None
        return self._weights.effects.penalty(self._weights.parameters) / self._fit.trainer.accumulate_grad_batches

    def _before_update(self) -> None:
        assert self._weights is not None and self.observer is not None
        self.observer.before_update(self._steps_taken)
        effects = self._weights.effects
        if effects.tuned_settings:
            groups = self._weights.optimizer.param_groups
            self._own_settings = [{name: group[name] for name in effects.tuned_settings} for group in groups]
            for group in groups:
                group.update(effects.settings_at(self._steps_taken, group))

    def _after_update(self) -> None:
        assert self._weights is not None and self.observer is not None
        for group, own in zip(self._weights.optimizer.param_groups, self._own_settings):
            group.update(own)
        self._weights.finish_update()
        self._steps_taken += 1
        self._in_step = False
        self._losses_in_window = 0
        self.observer.after_update(self._steps_taken)

    def saved(self) -> dict[str, Any]:
        if self._weights is None or self.observer is None:
            return {"steps_taken": self._steps_taken, "unmapped": {}} | self._resumed
        own = {"steps_taken": self._steps_taken, "unmapped": dict(self._weights.unmapped)}
        own |= {"origins": dict(self._history.origins), "reached": sorted(self._history.reached)}
        return own | self.observer.saved()
