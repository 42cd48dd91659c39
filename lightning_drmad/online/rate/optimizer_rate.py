"""The tuned factor on one optimizer's rate, which it keeps true to the rate that it was found for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch.optim import LBFGS, Optimizer

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.schedules import clocked_schedulers
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.kinds.kind import key_for
from lightning_drmad.online.rate.rate_policy import of_orthogonal_steps


@dataclass(frozen=True)
class RateState:
    """What a checkpoint holds of the search. Rates are the user's own, without the tuned factor.

    Attributes:
        searched: The names of the parameters that a search has covered.
        peak: The highest rate that the factor was found for.
        last: If the user's code sets the rate itself, that of the last step; a search waits until it stops rising.
        is_rising: Whether it rose in that step.
        applied: The highest rate, with the factor, that the optimizer has applied since the last search.
    """

    searched: tuple[str, ...] = ()
    peak: float = math.inf
    last: float | None = None
    is_rising: bool = False
    applied: float | None = None


def sets_own_rate(optimizer: Optimizer) -> bool:
    """Whether the optimizer finds its rate as it goes. It starts so slowly that a short trial would favour any rise."""
    groups = optimizer.param_groups
    has_no_rate = any(group.get("lr") is None for group in groups) or isinstance(optimizer, LBFGS)
    estimates_distance = any(
        name in group for group in groups for name in ("growth_rate", "reps_rel")
    )  # as Prodigy and DoG do
    return has_no_rate or estimates_distance or "mechanic" in type(optimizer).__name__.lower()


class OptimizerRate:
    """The part of the declaration `name` that multiplies the rate of the optimizer with this `number`."""

    def __init__(self, fit: Fit, name: str, number: int, state: RateState) -> None:
        self._fit, self._name, self._number, self.key, self.state = fit, name, number, key_for(name, number), state
        self._kind: tuple[str, float] | None = None  # the optimizer's class and its configured rate

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights, self.optimizer = weights, weights.optimizers[self._number]
        kind = type(self.optimizer).__name__, weights.effects.layout.own_settings[key_for("lr", self._number)]
        if self._kind not in (None, kind):  # it has been rebuilt as another, so the factor means nothing
            self.state = RateState()
            self.apply(0.0)
        self._kind = kind
        self.is_wanted = not set(self.state.searched).issuperset(weights.names)
        if self.is_wanted and self.state.searched:  # a rise that suited a new head could ruin its backbone
            self.apply(min(self.rate, 0.0))
        if not self._fit.step:
            self._given = self.rate

    @property
    def rate(self) -> float:
        """The logarithm of the factor."""
        return float(self._weights.effects.values[self.key].mean())

    def bounds(self) -> tuple[float, float]:
        lower, upper = self._weights.effects.declared[self._name].bounds
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def apply(self, rate: float) -> None:
        lower, upper = self.bounds()
        self._weights.effects.values[self.key].fill_(min(max(rate, lower), upper))
        self._weights.effects.refresh()

    def _own_rate(self) -> float:
        return max(float(group["lr"]) for group in self.optimizer.param_groups)

    def _begins_unforeseen(self) -> bool:
        """Whether the first step's rate shows a schedule that no forecast can see, such as a warm-up by hand."""
        if self._fit.step or clocked_schedulers(self._fit, self.optimizer):
            return False
        return self._kind is not None and self._own_rate() != self._kind[1]

    def for_a_whole_fit(self, chosen: float, lead: float) -> float:
        """The rate to train with, given the one that a ladder with this `lead` has chosen."""
        is_muon = "Muon" in type(self.optimizer).__name__
        return self.rate + of_orthogonal_steps(chosen - self.rate, lead) if is_muon else chosen

    def is_settled(self) -> bool:
        """Whether the user's own rate is known well enough for a search."""
        return not (self._begins_unforeseen() or self.state.is_rising)

    def commit(self, rate: float | None) -> None:
        """End a search, which has found this rate or none."""
        searched = tuple(sorted({*self.state.searched, *self._weights.names}))
        self.state, self.is_wanted = replace(self.state, searched=searched, applied=None), False
        if rate is not None:
            self.apply(rate)

    def note_applied(self, rate: float) -> None:
        if rate > (self.state.applied or 0):
            self.state = replace(self.state, applied=rate)

    def follow_own_rate(self) -> None:
        """Call it before each update of the weights."""
        own, state = self._own_rate(), self.state
        if self._begins_unforeseen():
            self.state, self.is_wanted = RateState(last=own, is_rising=True), True
            self.apply(self._given)
        elif state.last is not None and self.is_wanted:
            self.state = replace(state, last=own, is_rising=own > state.last or not own)
        elif own > state.peak:  # the applied rate stays at the one that was tried, until the user's own passes it
            self.state = replace(state, peak=own)
            if self.rate > 0:
                self.apply(max(0.0, self.rate + math.log(state.peak / own)))
