"""Steers the learning rate within one fit: by the distance bound, a line search, and going back from trouble.

The rate's own hypergradient is of no use here. It knows about overfitting but not about divergence, so it would run to
any cap.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.hyperparameters.declarations import Declarations
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online.blow_up import BlowUpGuard, Trouble
from lightning_drmad.tuning.online.distance_bound import DistanceBound, bound_for
from lightning_drmad.tuning.online.line_search import LineSearch, batch_norms_in_training
from lightning_drmad.tuning.online.overfitting import OverfittingGuard

# The bound is a lower one. Fits of up to 500 steps do best at twice its rate, and those of 2,000 at the bound itself.
# So do those with no penalty, which overfit above it, and those with 4 examples in a step, which are too noisy.
_MOST_OVER_BOUND, _SHORT_FIT, _SMALL_BATCH = 2.0, 500, 16
_RISING_SHARE = 0.5  # of the planned steps, in which the bound is followed
# A raised rate that never decays leaves the last weights noisy, which costs up to a fifth of the loss on tables. So the
# rise is given back over this last share of the planned steps, for as long as the user's rate is near its peak.
_SETTLING_SHARE, _NEAR_PEAK = 0.3, 0.99
_STALL_SHARE, _LONGEST_STALL = 0.1, 200  # of the planned steps, and in steps: how long a loss may take to fall
_FIRST_STEPS = 8  # in which a setback is looked for. Going back later would waste much of a short fit
_STATISTICS_LAG = 16  # the steps that BatchNorm's running statistics take to follow a jump of the weights
_MANY_EPOCHS = 3  # with fewer, a strong penalty costs more than overfitting does
_MUCH_OF_THE_WEIGHTS = 0.25  # of their norm. A fine-tune moves less, and a strong penalty would erase what it knew
# The rest are logarithms of factors on the rate.
_FASTEST_RISE = math.log(1.5)  # in one step; momentum delays the sign of an overshoot
_NOTCH = math.log(3)  # by which going back lowers the ceiling
_HEADROOM = math.log(30)
_AFTER_SETBACK = math.log(5)
_AFTER_STALL, _MOST_STALLS = math.log(5), 2
# A fit that starts again within this share of its steps catches up at this factor, even under a cosine decay.
_RESTARTING_SHARE, _CATCHING_UP = 0.4, math.log(4)


class RateSteering:
    """Moves the values of the declaration `name`, which multiply the optimizer's rate.

    Factors on the rate are kept as logarithms. `saved` is what the method of that name returned, or nothing.
    """

    def __init__(
        self, fit: Fit, moving: Declarations, name: str, bound: type[DistanceBound], saved: dict[str, Any]
    ) -> None:
        self._fit, self._name, self._bound_class, self._saved = fit, name, bound, saved
        self.has_penalty = bool(moving.penalties)
        self._has_restarted: bool = saved.get("has_restarted", False)
        lower, upper = moving[name].bounds
        self._floor = -math.inf if lower is None else lower
        self._ceiling: float = saved.get("ceiling", math.inf if upper is None else upper)
        self._reached: float = saved.get("reached", math.nan)
        self._peak: float = saved.get("peak", 0.0)  # the highest rate of the user's schedule so far
        self._own_length, self._length = saved.get("lengths", (0.0, 0.0))  # the sums of the user's and applied rates
        self._kept: float = saved.get("kept", 1.0)  # the share of the rise that has not been given back
        self._stalls: list[float] = list(saved.get("stalls", ()))  # the factor at each
        #: The step of the last check for overfitting.
        self.compared_at: int = saved.get("compared_at", 0)
        self._stale_until: int = saved.get("stale_until", 0)  # the step by which running statistics fit the weights
        self._losses: list[Tensor] = []
        self._wanted = 0.0  # the bound's rate in the present step
        self._jump = 0.0  # the rise that a line search has asked for in the present step

    @classmethod
    def if_declared(cls, fit: Fit, moving: Declarations, saved: dict[str, Any]) -> RateSteering | None:
        """The steering for a fit in which a rate is among the `moving` declarations, and its optimizer has a bound."""
        names, bound = list(moving.multiplying("lr")), bound_for(fit.optimizer)
        return cls(fit, moving, names[0], bound, saved) if names and bound else None

    def on_weights(self, weights: TrainedWeights) -> None:
        """Start to follow these weights, at the start of the fit or after parameters have thawed."""
        saved = self._saved if self._saved.get("names") == weights.names else {}
        self._weights, self._saved = weights, {}
        self._bound = self._bound_class(weights, saved.get("bound", {}))
        self._guard = BlowUpGuard(weights, saved.get("guard", {}))
        is_start = not self._fit.trainer.global_step and not saved
        moved = [*weights.parameters, *weights.unmapped.values()]  # a weight map is linear, so both sides move alike
        self._line = LineSearch(moved, None if is_start else saved.get("line", {}))
        may_restart = is_start and not self._fit.may_stop_early()
        self._overfitting = OverfittingGuard(weights, saved.get("overfitting", {}), keeps_first=may_restart)
        self._peak = max(self._peak, weights.effects.layout.own_settings["lr"])
        if math.isnan(self._reached):
            self._reached = float(weights.effects.values[self._name].mean())
        self._hold_back()

    @property
    def _factor(self) -> float:
        return max(self._reached, self._floor)

    @property
    def actual_log_rise(self) -> float:
        """The logarithm of how far the rate is above the user's own; 0 if it is not."""
        return max(self._factor, 0.0)

    @property
    def log_rise(self) -> float:
        """The same, but infinite if the weights overshoot: the rate is then as high as any rise would have made it."""
        return math.inf if self._bound.overshoots else self.actual_log_rise

    def learns_by_heart(self, planned_steps: float) -> bool:
        """Whether a raised rate is making much of the weights anew, from examples that come again and again."""
        if self._factor <= 0 or not self._fit.trainer.current_epoch:
            return False
        is_repeating = planned_steps >= _MANY_EPOCHS * (self._fit.epoch_steps() or self._fit.trainer.global_step)
        return is_repeating and self._bound.share_moved() >= _MUCH_OF_THE_WEIGHTS

    @property
    def _given_back(self) -> float:
        rise = max(self._factor - max(self._floor, 0.0), 0.0)
        return rise - math.log1p(self._kept * math.expm1(rise)) if self._kept < 1 else 0.0

    def peak_rate(self) -> float:
        return self._weights.effects.settings()[self._name]

    def _apply(self) -> None:
        self._weights.effects.values[self._name].fill_(self._factor)
        self._hold_back()

    def _hold_back(self) -> None:
        self._weights.effects.held_back["lr"] = self._given_back
        self._weights.effects.refresh()

    def _follows_bound(self, planned_steps: float) -> bool:
        return self._fit.trainer.global_step <= _RISING_SHARE * planned_steps

    def add_gradient(self, planned_steps: float, examples: int) -> None:
        """Add this step's gradient, which comes from so many examples, to the bound."""
        own = max(float(group["lr"]) for group in self._weights.optimizer.param_groups)
        self._own_length += own
        self._length += own * math.exp(self._factor - self._given_back)
        if own >= _NEAR_PEAK * self._peak:
            left = 1 - (self._fit.trainer.global_step + 1) / planned_steps
            self._kept = min(max(left / _SETTLING_SHARE, 0.0), 1.0)
        if self._overfitting.first and self._fit.trainer.global_step >= _RESTARTING_SHARE * planned_steps:
            self._overfitting.first.forget()
        if self._follows_bound(planned_steps):
            self._peak = max(self._peak, own)
            share = min(_SHORT_FIT / planned_steps, examples / _SMALL_BATCH, 1.0)
            over_bound = max(_MOST_OVER_BOUND * math.sqrt(share), 1.0)
            self._wanted = (over_bound if self.has_penalty else 1.0) * self._bound.add_step(math.exp(self._factor))

    def after_update(self) -> None:
        """Change the rate if that is called for. It waits until now, so that each step has the logged rate."""
        wanted, self._wanted = self._wanted, 0.0
        if self._jump:
            self._reached, self._jump = min(self._factor + self._jump, self._ceiling), 0.0
            self._apply()
        if self._reached < self._ceiling and wanted > self._peak * math.exp(self._reached):
            self._reached = min(math.log(wanted / self._peak), self._ceiling, self._reached + _FASTEST_RISE)
            self._apply()
        if self._has_restarted and self._reached > 0 and self._length >= self._own_length:
            self._reached = self._ceiling = 0.0
            self._apply()
        if self._given_back != self._weights.effects.held_back["lr"]:
            self._hold_back()

    def searches_line(self, planned_steps: float) -> bool:
        """Whether to ask for the `best_stretch` before this step, and to pass it to `stretch`."""
        return self._line.is_due(self._fit.trainer.global_step, planned_steps)

    def best_stretch(self, value: Callable[[], float], put_back: Callable[[], object]) -> float:
        least = 1.0 if self._factor > 0 else math.exp(self._floor - self._factor)  # there was evidence for a rise
        return self._line.best_stretch(value, put_back, least, math.exp(self._ceiling - self._factor))

    def stretch(self, factor: float) -> None:
        """Carry on as if the rate had been `factor` times as high from the start."""
        if factor < 1 and not self._fit.may_stop_early():  # a shorter way along the line would keep part of the damage
            self._line.stretch(0)
            self._forget_training()
        elif factor != 1:
            self._line.stretch(factor)
            self._length *= factor
        if factor > 1:  # the line judges the mean rate so far, and the bound may have raised the rate above that
            self._jump = max(math.log(self._length / self._own_length) - self._factor, 0.0)
            self._overfitting.note_fall()
            if batch_norms_in_training(self._fit.module):
                self._stale_until = self._fit.trainer.global_step + _STATISTICS_LAG
        elif factor < 1:  # a new bound looks for the best rate from below
            self._ceiling, self._reached = self._factor - math.log(2), self._factor + math.log(factor)
            self._bound = self._bound_class(self._weights, {})
            self._line.end()  # the objective has yet to fall again, so any noise would pass for a clear gain
            self._apply()
        self._line.count_search()

    def _forget_training(self) -> None:
        """Call it when the weights are the first ones again. Their loss would otherwise pass for a collapse."""
        self._weights.optimizer.state.clear()
        self._guard, self._length = BlowUpGuard(self._weights, {}), 0.0

    @property
    def may_overfit(self) -> bool:
        """Whether training has gone further than it would have at the user's rate. It then needs `note_objective`.

        It is false just after a jump, when stale running statistics would pass for overfitting.
        """
        has_settled = self._fit.trainer.global_step >= self._stale_until
        return has_settled and (self._length > self._own_length or self._has_restarted)

    def note_objective(self, value: float) -> None:
        """Take the objective, which is to be lowered, on the same sample as before."""
        self._overfitting.note(value, self._fit.trainer.global_step, self._length)

    def note_update(self) -> None:
        """Call it when hypergradients have moved the values. From then on, any penalties can repair overfitting."""
        if self.has_penalty:
            self._overfitting.first.forget()

    def starts_again(self, value: float, confirms: Callable[[OverfittingGuard], bool]) -> bool:
        """Go back to the first weights if the objective's `value` shows early overfitting. Return whether it did.

        With no tuned penalty to repair that, even the best weights at a raised rate are often far worse than those that
        the user's rate leads to. So the fit catches up with that rate, and the better weights win in the end.
        """
        guard, step = self._overfitting, self._fit.trainer.global_step
        if not (guard.first and self._factor > _CATCHING_UP and guard.has_turned(value, step) and confirms(guard)):
            return False
        guard.first.load()
        guard.first.forget()
        self._forget_training()
        self._has_restarted = True
        self._reached = self._ceiling = _CATCHING_UP
        self._bound = self._bound_class(self._weights, {})
        self._line.end()
        self._apply()
        return True

    def returns_to_best(self, value: float, confirms: Callable[[OverfittingGuard], bool]) -> bool:
        """Go back to the best weights if they beat the objective's last `value` by far. Return whether it did.

        Penalties often repair overfitting, and need the high rate to do it, so only the last value decides. After going
        back, the rate is the constant one that would have trained as far as those weights had.
        """
        if not (self._overfitting.was_far_better(value) and confirms(self._overfitting)):
            return False
        self._overfitting.best.go_back()
        self._guard.keep_present_weights()
        self._reached = self._ceiling = min(math.log(self._overfitting.length_at_best / self._own_length), self._factor)
        self._apply()
        return True

    def after_loss(self, loss: Tensor) -> None:
        self._losses.append(loss.detach())

    def watch_loss(self) -> None:
        """Show the guard this step's loss, averaged over the ranks. Every rank must call it once in each step."""
        losses, self._losses = self._losses, []
        total, count = self._fit.ranks.mean([sum(map(float, losses)), len(losses)])
        if count:
            self._guard.note(total / count)

    def suspicion(self, planned_steps: float) -> Trouble | None:
        """The trouble that the training loss suggests, which `confirms` should be asked about."""
        may_stall = self._bound.overshoots or bool(self._stalls)  # otherwise the rate is too low, if anything
        stalls_after = min(_STALL_SHARE * planned_steps, _LONGEST_STALL) if may_stall else math.inf
        is_own_rate = max(self._floor, -_AFTER_SETBACK) < self._factor <= 0  # so there is one setback at most
        is_start = is_own_rate and self._fit.trainer.global_step <= min(_FIRST_STEPS, _STALL_SHARE * planned_steps)
        return self._guard.suspicion(stalls_after, is_start=is_start)

    def gives_up_on(self, trouble: Trouble) -> bool:
        """Whether this is a stall that lower rates have not cured. The rate from before them then comes back."""
        if trouble is not Trouble.STALL or len(self._stalls) < _MOST_STALLS:
            return False
        self._guard.trust()
        self._reached = self._ceiling = min(self._stalls[0], 0.0)
        self._apply()
        return True

    def confirms(self, trouble: Trouble, on_batch: Callable[[], float], objective: Callable[[], float]) -> bool:
        return self._guard.confirms(trouble, on_batch, objective)

    def go_back(self, trouble: Trouble, planned_steps: float) -> None:
        """Return to the last good weights, and carry on under a lower ceiling."""
        self._stalls += [self._factor] * (trouble is Trouble.STALL)
        self._guard.go_back(asks_again=trouble is Trouble.STALL and len(self._stalls) == _MOST_STALLS)
        if trouble is Trouble.SETBACK:  # it is often harmless, so the bound may raise the rate again
            self._reached, self._length = self._factor - _AFTER_SETBACK, 0.0
        elif self._factor > 0:  # the rise was ours, so the user's own rate still gets its turn
            self._reached = self._ceiling = max(self._factor - _NOTCH, 0.0)
        elif trouble is not Trouble.BLOW_UP:  # these come only a little above the best rate
            self._reached = self._ceiling = self._factor - _AFTER_STALL
        else:  # the best rate may be far below the highest that is stable, so the bound looks for it from below
            self._ceiling = self._factor - _NOTCH
            self._reached = self._ceiling - _HEADROOM * self._follows_bound(planned_steps)
        self._bound = self._bound_class(self._weights, {})
        self._line.end()
        self._apply()

    def saved(self) -> dict[str, Any]:
        factors = {"ceiling": self._ceiling, "reached": self._reached, "peak": self._peak, "kept": self._kept}
        parts = {"names": self._weights.names, "bound": self._bound.saved(), "guard": self._guard.saved()}
        overfitting = {"overfitting": self._overfitting.saved(), "has_restarted": self._has_restarted}
        search = {"line": self._line.saved(), "compared_at": self.compared_at, "stale_until": self._stale_until}
        course = {"lengths": (self._own_length, self._length), "stalls": list(self._stalls)}
        return {**parts, **factors, **overfitting, **search, **course}
