"""Steers the learning rate within one fit: up by the distance bound, and down after a blow-up.

The rate's hypergradient knows about overfitting but not about divergence, so it would run to any cap. It only limits
the rise, in a fit that has no tuned penalty to deal with the overfitting that a higher rate brings.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.hyperparameters.declarations import Declarations
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online.blow_up import BlowUpGuard
from lightning_drmad.tuning.online.distance_bound import DistanceBound, bound_for

_OVER_BOUND = 2.0  # the bound is a lower one
_RISING_SHARE = 0.5  # of the planned steps, in which the bound is followed
# The rest are logarithms of factors on the rate.
_FASTEST_RISE = math.log(1.5)  # in one step; momentum delays the sign of an overshoot
_NOTCH = math.log(3)  # by which a blow-up lowers the ceiling, and a hypergradient moves the limit
_HEADROOM = math.log(30)


class RateSteering:
    """Moves the values of the declaration `name`, which multiply the optimizer's rate.

    The factor is the lower of two: the one that the bound has reached, and the limit that hypergradients allow. All
    factors are kept as logarithms. `saved` is what the method of that name returned, or nothing.
    """

    def __init__(
        self, fit: Fit, moving: Declarations, name: str, bound: type[DistanceBound], saved: dict[str, Any]
    ) -> None:
        self._fit, self._name, self._bound_class, self._saved = fit, name, bound, saved
        #: Whether it needs `follow_hypergradient` to be called at each update.
        self.is_limited = not moving.penalties
        lower, upper = moving[name].bounds
        self._floor = -math.inf if lower is None else lower
        self._ceiling: float = saved.get("ceiling", math.inf if upper is None else upper)
        self._reached: float = saved.get("reached", math.nan)
        self._limit: float = saved.get("limit", math.inf)
        self._peak: float = saved.get("peak", 0.0)  # the highest rate of the user's schedule so far
        self._own_length, self._length = saved.get("lengths", (0.0, 0.0))  # the sums of the user's and applied rates
        self._losses: list[Tensor] = []
        self._wanted = 0.0  # the bound's rate in the present step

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
        self._guard = BlowUpGuard(self._fit.module, weights, saved.get("guard", {}))
        self._peak = max(self._peak, weights.effects.layout.own_settings["lr"])
        if math.isnan(self._reached):
            self._reached = float(weights.effects.values[self._name].mean())

    @property
    def _factor(self) -> float:
        return max(min(self._reached, self._limit), self._floor)

    @property
    def log_rise(self) -> float:
        """The logarithm of how far the rate is above the user's own; 0 if it is not."""
        return max(self._factor, 0.0)

    def peak_rate(self) -> float:
        return self._weights.effects.settings()[self._name]

    def _apply(self) -> None:
        self._weights.effects.values[self._name].fill_(self._factor)
        self._weights.effects.refresh()

    def _follows_bound(self, planned_steps: float) -> bool:
        return self._fit.trainer.global_step <= _RISING_SHARE * planned_steps

    def add_gradient(self, planned_steps: float) -> None:
        """Add this step's gradient to the bound."""
        own = max(float(group["lr"]) for group in self._weights.optimizer.param_groups)
        self._own_length, self._length = self._own_length + own, self._length + own * math.exp(self._factor)
        if self._follows_bound(planned_steps) and self._reached < self._ceiling:
            self._peak = max(self._peak, own)
            self._wanted = _OVER_BOUND * self._bound.add_step(math.exp(self._factor))

    def after_update(self) -> None:
        """Raise the rate if the bound has passed it. It waits until now, so that each step has the logged rate."""
        wanted, self._wanted = self._wanted, 0.0
        if wanted > self._peak * math.exp(self._reached):
            self._reached = min(math.log(wanted / self._peak), self._ceiling, self._reached + _FASTEST_RISE)
            self._apply()

    def follow_hypergradient(self, direction: list[Tensor], earlier: list[Tensor], sign: float) -> None:
        """Raise the limit if more training would improve the objective, and otherwise take back some of the rise.

        `direction` is the objective's derivative by the training gradient, and `earlier` the weights some steps ago.
        `sign` is −1 for an objective that is to be raised.
        """
        overfits = sign * self._bound.along_path(direction, earlier) < 0
        self._limit = self._factor - min(2 * _NOTCH, self.log_rise) if overfits else self._limit + _NOTCH
        self._apply()

    def settle(self) -> bool:
        """At the end of the fit, return whether overfitting has taken back most of the rise.

        The last factor then says little, so the values become the constant one that would have trained as far.
        """
        if self._limit > self._reached - _NOTCH or not self._own_length:
            return False
        self._limit = math.log(self._length / self._own_length)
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

    def suspects_blow_up(self) -> bool:
        return self._guard.suspects()

    def confirms_blow_up(self, loss: Callable[[], float]) -> bool:
        return self._guard.confirms(loss)

    def go_back(self, planned_steps: float) -> None:
        """Return to the last good weights, and carry on under a lower ceiling."""
        self._guard.go_back()
        if self._factor > 0:  # the rise was ours, so the user's own rate still gets its turn
            self._reached = self._ceiling = max(self._factor - _NOTCH, 0.0)
        else:  # the best rate may be far below the highest that is stable, so the bound looks for it from below
            self._ceiling = self._factor - _NOTCH
            self._reached = self._ceiling - _HEADROOM * self._follows_bound(planned_steps)
        self._bound = self._bound_class(self._weights, {})
        self._apply()

    def saved(self) -> dict[str, Any]:
        factors = {"ceiling": self._ceiling, "reached": self._reached, "limit": self._limit, "peak": self._peak}
        parts = {"names": self._weights.names, "bound": self._bound.saved(), "guard": self._guard.saved()}
        return {**parts, **factors, "lengths": (self._own_length, self._length)}
