"""Runs the trials that `rate_policy` proposes, and applies the rate that it chooses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

from torch.optim import LBFGS, Optimizer

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.schedules import Forecast, clocked_schedulers, forecast_of
from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.training.lean_sandbox import LeanSandbox
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online import rate_policy
from lightning_drmad.tuning.online.budget import FORWARD_WORK, Budget
from lightning_drmad.tuning.online.paired_comparison import Scores
from lightning_drmad.tuning.online.pause import Pauses
from lightning_drmad.tuning.online.recent import Batch
from lightning_drmad.tuning.online.samples import COMPARED_EXAMPLES, Samples
from lightning_drmad.tuning.online.trial import train_on_trial
from lightning_drmad.tuning.online.trial_batches import TrialBatches
from lightning_drmad.tuning.online.trial_scoring import scores_of_trial

_TRIAL_SHARE, _FEWEST_STEPS = 0.04, 8  # a trial's length: this share of the fit's horizon, and at least so many steps
_LEAST_MEAN = 0.5  # of its peak, which a decaying schedule's mean rate counts as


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


class Outcome(NamedTuple):
    """A search's result. `rate` is the logarithm of the factor on the user's rate, or None if it could not judge."""

    rate: float | None
    #: For the history: the factor and the mean objective of each trial.
    trials: list[dict[str, Any]]
    #: If the rate is raised, the step by which training will have gone as far as the user's whole fit would.
    own_end: int | None = None


def sets_own_rate(optimizer: Optimizer) -> bool:
    """Whether the optimizer finds its rate as it goes. It starts so slowly that a short trial would favour any rise."""
    groups = optimizer.param_groups
    has_no_rate = any(group.get("lr") is None for group in groups) or isinstance(optimizer, LBFGS)
    estimates_distance = any(
        name in group for group in groups for name in ("growth_rate", "reps_rel")
    )  # as Prodigy and DoG do
    return has_no_rate or estimates_distance or "mechanic" in type(optimizer).__name__.lower()


class RateSearch:
    """Finds the values of the declaration `name`, which multiply the optimizer's rate.

    It searches before the first step, and again when parameters thaw. It changes the rate, and never the weights.
    """

    def __init__(self, fit: Fit, name: str, samples: Samples, budget: Budget, sign: float, state: RateState) -> None:
        self._fit, self._name, self._samples, self._budget, self._sign = fit, name, samples, budget, sign
        self.state, self._batches = state, TrialBatches(fit)
        self._optimizer: tuple[str, float] | None = None  # its class and its configured rate

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights = weights
        kind = type(weights.optimizer).__name__, weights.effects.layout.own_settings["lr"]
        if self._optimizer not in (None, kind):  # it has been rebuilt as another, so the factor means nothing
            self.state = RateState()
            self._apply(0.0)
        self._optimizer = kind
        self._is_wanted = not set(self.state.searched).issuperset(weights.names)
        if self._is_wanted and self.state.searched:  # a rise that suited a new head could ruin its backbone
            self._apply(min(self.rate, 0.0))
        if not self._fit.trainer.global_step:
            self._given = self.rate

    @property
    def rate(self) -> float:
        return float(self._weights.effects.values[self._name].mean())

    def _bounds(self) -> tuple[float, float]:
        lower, upper = self._weights.effects.declared[self._name].bounds
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def _apply(self, rate: float) -> None:
        lower, upper = self._bounds()
        self._weights.effects.values[self._name].fill_(min(max(rate, lower), upper))
        self._weights.effects.refresh()

    def _trial_steps(self) -> int:
        return max(_FEWEST_STEPS, round(_TRIAL_SHARE * self._budget.ceiling.horizon(0)))

    def _trial_batches(self) -> int:
        return self._trial_steps() * self._fit.trainer.accumulate_grad_batches

    def keep_if_needed(self, batch: Batch) -> None:
        if self._is_wanted:
            self._batches.keep_if_needed(batch, self._trial_batches())

    def _own_rate(self) -> float:
        return max(float(group["lr"]) for group in self._weights.optimizer.param_groups)

    def _begins_unforeseen(self) -> bool:
        """Whether the first step's rate shows a schedule that no forecast can see, such as a warm-up by hand."""
        if self._fit.trainer.global_step or clocked_schedulers(self._fit):
            return False
        return self._own_rate() != self._weights.effects.layout.own_settings["lr"]

    def is_due(self) -> bool:
        if self._is_wanted and self._begins_unforeseen():
            return False
        return self._is_wanted and not self.state.is_rising and self._batches.are_ready(self._trial_batches())

    def search(self, pauses: Pauses, batch: Batch) -> Outcome:
        """Try rates for as long as the policy proposes some and the budget pays for them. Then call `commit`."""
        fit, weights, steps = self._fit, self._weights, self._trial_steps()
        forecast, scoring = forecast_of(fit), FORWARD_WORK * self._samples.work(COMPARED_EXAMPLES)
        self.state = replace(self.state, peak=max(forecast.peaks))
        if self._budget.left(fit.trainer.global_step) < scoring + 2 * (steps + scoring):
            return Outcome(None, [])
        parts, untrained = pauses.run(weights, batch, self._start, differentiates=False)
        self._budget.charge(scoring)
        lead = rate_policy.lead_of(steps, self._budget.ceiling.planned)
        ladder, trials = rate_policy.Ladder(self.rate, lead, self._bounds(), untrained), []
        while (rate := rate_policy.propose(ladder)) is not None:
            if self._budget.left(fit.trainer.global_step) < steps + scoring:
                break
            self._budget.charge(steps + scoring)
            scores = pauses.run(weights, batch, partial(self._trial, _schedule(forecast, rate, steps), parts))
            ladder, mean = rate_policy.commit(ladder, scores), self._sign * fmean(scores)
            trials.append({"factor": math.exp(rate), "val_loss": mean if math.isfinite(mean) else None})
        rate, step = rate_policy.chosen(ladder), fit.trainer.global_step
        if rate is None or rate <= 0 or self._budget.ceiling.planned == math.inf:
            return Outcome(rate, trials)
        own_steps = (self._budget.ceiling.planned - step) * forecast.mean_share / math.exp(rate)
        return Outcome(rate, trials, step + max(steps, round(own_steps)))

    def _start(self, sandbox: LeanSandbox, objective: Objective) -> tuple[list[Sample], Scores]:
        parts = self._samples.parts(objective)
        return parts, scores_of_trial(sandbox, objective, parts, self._sign)

    def _trial(
        self, rates: list[list[float]], parts: Sequence[Sample], sandbox: LeanSandbox, objective: Objective
    ) -> Scores:
        train_on_trial(sandbox, self._batches.read(self._trial_batches()), rates)
        return scores_of_trial(sandbox, objective, parts, self._sign)

    def commit(self, outcome: Outcome) -> None:
        self.state = replace(self.state, searched=tuple(sorted({*self.state.searched, *self._weights.names})))
        self.state, self._is_wanted = replace(self.state, applied=None), False
        self._batches.forget()
        if outcome.rate is not None:
            self._apply(outcome.rate)

    def note_applied(self, rate: float) -> None:
        if rate > (self.state.applied or 0):
            self.state = replace(self.state, applied=rate)

    def settings(self) -> dict[str, float]:
        return {} if self.state.applied is None else {self._name: self.state.applied}

    def follow_own_rate(self) -> None:
        """Keep the factor true to the rate that it was found for. Call it before each update of the weights."""
        own, state = self._own_rate(), self.state
        if self._begins_unforeseen():
            self.state, self._is_wanted = RateState(last=own, is_rising=True), True
            self._apply(self._given)
        elif state.last is not None and self._is_wanted:
            self.state = replace(state, last=own, is_rising=own > state.last or not own)
        elif own > state.peak:  # the applied rate stays at the one that was tried, until the user's own passes it
            self.state = replace(state, peak=own)
            if self.rate > 0:
                self._apply(max(0.0, self.rate + math.log(state.peak / own)))


def _schedule(forecast: Forecast, rate: float, steps: int) -> list[list[float]]:
    """Each group's rate at each step of a trial: the mean of the user's schedule, after a ramp if that warms up."""
    factor = math.exp(rate) * max(forecast.mean_share, _LEAST_MEAN)
    ramp = [(step + 1) / steps if forecast.warms_up else 1.0 for step in range(steps)]
    return [[share * factor * peak for peak in forecast.peaks] for share in ramp]
