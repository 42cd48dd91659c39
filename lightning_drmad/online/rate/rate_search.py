"""Runs the trials that `rate_policy` proposes, and applies the rate that it chooses."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.schedules import Forecast, forecast_of
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.hypergrad.recent import Batch
from lightning_drmad.kinds.kind import key_for
from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online.budget import FORWARD_WORK, Budget
from lightning_drmad.online.paired_comparison import Scores
from lightning_drmad.online.pause import Pauses
from lightning_drmad.online.rate import rate_policy
from lightning_drmad.online.rate.optimizer_rate import OptimizerRate, RateState
from lightning_drmad.online.rate.trial import schedulers_stepped_by_hand, train_on_trial
from lightning_drmad.online.rate.trial_batches import TrialBatches
from lightning_drmad.online.rate.trial_scoring import scores_of_trial
from lightning_drmad.online.samples import COMPARED_EXAMPLES, Samples

_TRIAL_SHARE, _FEWEST_STEPS = 0.04, 8  # a trial's length: this share of the fit's horizon, and at least so many steps
_SHORTEST_LADDER = 3  # in trials
_LEAST_MEAN = 0.5  # of its peak, which a decaying schedule's mean rate counts as


class Outcome(NamedTuple):
    """A search's result. `rates` has the logarithm of each optimizer's factor, or is None if it could not judge."""

    rates: list[float] | None
    #: For the history: the factor and the mean objective of each trial.
    trials: list[dict[str, Any]]
    #: If the rate is raised, the step by which training will have gone as far as the user's whole fit would.
    own_end: int | None = None


class RateSearch:
    """Finds the values of the declaration `name`, which multiply the optimizer's rate.

    It searches before the first step, and again when parameters thaw. It changes the rate, and never the weights.
    Several optimizers first climb one ladder together. Each later one then climbs its own, if the budget allows.
    """

    def __init__(self, fit: Fit, name: str, samples: Samples, budget: Budget, states: list[RateState]) -> None:
        self._fit, self._samples, self._budget, self._batches = fit, samples, budget, TrialBatches(fit)
        states = states or [RateState()] * len(fit.optimizers)
        self._rates = [OptimizerRate(fit, name, number, state) for number, state in enumerate(states)]

    @property
    def states(self) -> list[RateState]:
        return [each.state for each in self._rates]

    @property
    def is_raised(self) -> bool:
        return any(each.rate > 0 for each in self._rates)

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights = weights
        for each in self._rates:
            each.on_weights(weights)

    def _trial_steps(self) -> int:
        return max(_FEWEST_STEPS, round(_TRIAL_SHARE * self._budget.ceiling.horizon(0)))

    def _trial_batches(self) -> int:
        return self._trial_steps() * self._fit.trainer.accumulate_grad_batches

    def _is_wanted(self) -> bool:
        return any(each.is_wanted for each in self._rates)

    def keep_if_needed(self, batch: Batch) -> None:
        if self._is_wanted():
            self._batches.keep_if_needed(batch, self._trial_batches())

    def is_due(self) -> bool:
        is_settled = self._is_wanted() and all(each.is_settled() for each in self._rates)
        return is_settled and self._batches.are_ready(self._trial_batches())

    def search(self, pauses: Pauses, batch: Batch) -> Outcome:
        """Try rates for as long as the policy proposes some and the budget pays for them. Then call `commit`."""
        step, steps, planned = self._fit.step, self._trial_steps(), self._budget.ceiling.planned
        run = partial(pauses.run, self._weights, batch)
        forecasts, scoring = self._forecasts(run, batch), FORWARD_WORK * self._samples.work(COMPARED_EXAMPLES)
        if self._budget.left(step) < scoring + 2 * (steps + scoring):
            return Outcome(None, [])
        parts, untrained = run(partial(self._start, pauses), differentiates=False)
        self._budget.charge(scoring)
        lead, trials = rate_policy.lead_of(steps, planned), []

        def scores_at(trial_rates: list[float]) -> Scores | None:
            if self._budget.left(step) < steps + scoring:
                return None
            self._budget.charge(steps + scoring)
            courses = [_schedule(forecast, rate, steps) for forecast, rate in zip(forecasts, trial_rates)]
            scores, mean = run(partial(self._trial, pauses, [list(chain(*each)) for each in zip(*courses)], parts))
            factors = {key_for("factor", number): math.exp(rate) for number, rate in enumerate(trial_rates)}
            trials.append(factors | {"val_loss": mean if math.isfinite(mean) else None})
            return scores

        def climbed(rates: list[float], climbers: Sequence[int]) -> list[float] | None:
            ladder = rate_policy.Ladder(rates[climbers[0]], lead, self._rates[0].bounds(), untrained)
            return _climbed(ladder, rates, climbers, scores_at)

        if (rates := climbed([each.rate for each in self._rates], range(len(self._rates)))) is None:
            return Outcome(None, trials)
        for number in range(1, len(rates)):
            if self._budget.left(step) >= _SHORTEST_LADDER * (steps + scoring):
                rates = climbed(rates, [number]) or rates
        rates = [each.for_a_whole_fit(rate, lead) for each, rate in zip(self._rates, rates)]
        if max(rates) <= 0 or planned == math.inf:
            return Outcome(rates, trials)
        own_steps = (planned - step) * min(each.mean_share / math.exp(x) for each, x in zip(forecasts, rates))
        return Outcome(rates, trials, step + max(steps, round(own_steps)))

    def _forecasts(self, run: Callable[..., Any], batch: Batch) -> list[Forecast]:
        by_hand = []
        if self._rates[1:] and self._fit.trainer.lr_scheduler_configs:
            by_hand = run(lambda sandbox, _: schedulers_stepped_by_hand(sandbox, batch))
        forecasts = [forecast_of(self._fit, each.optimizer, by_hand) for each in self._rates]
        for each, forecast in zip(self._rates, forecasts):
            each.state = replace(each.state, peak=max(forecast.peaks))
        return forecasts

    def _start(self, pauses: Pauses, sandbox: LeanSandbox, objective: Objective) -> tuple[list[Sample], Scores]:
        parts = self._samples.parts(objective := pauses.for_trials(objective))
        return parts, scores_of_trial(sandbox, objective, parts)

    def _trial(
        self, pauses: Pauses, rates: list[list[float]], parts: Sequence[Sample], sandbox: LeanSandbox, given: Objective
    ) -> tuple[Scores, float]:
        """The scores, and their mean as the user would read it."""
        train_on_trial(sandbox, self._batches.read(self._trial_batches()), rates)
        scores = scores_of_trial(sandbox, objective := pauses.for_trials(given), parts)
        return scores, objective.sign * fmean(scores)

    def commit(self, outcome: Outcome) -> None:
        self._batches.forget()
        for number, each in enumerate(self._rates):
            each.commit(outcome.rates[number] if outcome.rates else None)

    def note_applied(self, optimizer: int, rate: float) -> None:
        self._rates[optimizer].note_applied(rate)

    def follow_own_rate(self, optimizer: int) -> None:
        self._rates[optimizer].follow_own_rate()

    def settings(self) -> dict[str, float]:
        return {each.key: each.state.applied for each in self._rates if each.state.applied is not None}


def _climbed(
    ladder: rate_policy.Ladder,
    rates: list[float],
    climbers: Container[int],
    scores_at: Callable[[list[float]], Scores | None],
) -> list[float] | None:
    """All the rates after those of the `climbers` have followed one ladder, or None if that could not judge."""

    def moved(to: float, lead_of_others: float) -> list[float]:
        return [x - ladder.rate + to if number in climbers else x + lead_of_others for number, x in enumerate(rates)]

    while (rate := rate_policy.propose(ladder)) is not None and (scores := scores_at(moved(rate, ladder.lead))):
        ladder = rate_policy.commit(ladder, scores)
    return None if (chosen := rate_policy.chosen(ladder)) is None else moved(chosen, 0.0)


def _schedule(forecast: Forecast, rate: float, steps: int) -> list[list[float]]:
    """Each group's rate at each step of a trial: the mean of the user's schedule, after a ramp if that warms up."""
    factor = math.exp(rate) * max(forecast.mean_share, _LEAST_MEAN)
    ramp = [(step + 1) / steps if forecast.warms_up else 1.0 for step in range(steps)]
    return [[share * factor * peak for peak in forecast.peaks] for share in ramp]
