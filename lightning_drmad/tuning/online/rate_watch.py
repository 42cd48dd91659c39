"""Compares the present weights with others, and moves the fit there if its rate has been too high or too low."""

from __future__ import annotations

import time
from contextlib import nullcontext, suppress
from functools import partial

import torch

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.errors import NoLoss
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.training.lean_sandbox import LeanSandbox
from lightning_drmad.training.randomness import preserved_randomness
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online import advice
from lightning_drmad.tuning.online.blow_up import Trouble
from lightning_drmad.tuning.online.line_search import MOST_VALUES, batch_statistics
from lightning_drmad.tuning.online.overfitting import OverfittingGuard
from lightning_drmad.tuning.online.pause import Pauses
from lightning_drmad.tuning.online.planner import Planner
from lightning_drmad.tuning.online.rate import RateSteering
from lightning_drmad.tuning.online.recent import Batch
from lightning_drmad.tuning.online.schedule import LAST_SHARE
from lightning_drmad.tuning.online.shifted import arguments_for
from lightning_drmad.tuning.online.update_log import UpdateLog

# Between two checks for overfitting, as shares of the planned steps. A raised rate may overfit early in the fit.
_FIRST_GAP, _LONGEST_GAP = 0.1, 0.2
# The only checks in the first epoch. New examples cannot be overfitted, but validation may be unlike them.
_FIRST_EPOCH_CHECKS = (0.4, 0.8)


class RateWatch:
    """Measures the losses that `rate` asks for. `sign` is −1 for an objective that is to be raised, and otherwise 1."""

    def __init__(
        self, fit: Fit, rate: RateSteering, pauses: Pauses, planner: Planner, log: UpdateLog, sign: float
    ) -> None:
        self._fit, self._rate, self._pauses, self._planner, self._log = fit, rate, pauses, planner, log
        self._sign = sign

    def goes_back_from_trouble(self, weights: TrainedWeights, batch: Batch) -> bool:
        """Go back to the last good weights if the training loss is in trouble, and return whether it was."""
        rate, planned = self._rate, self._planner.schedule.planned
        if (trouble := rate.suspicion(planned)) is None:
            return False

        def confirmed(sandbox: LeanSandbox, objective: Objective) -> bool:
            @torch.no_grad()
            def training_loss() -> float:
                with preserved_randomness(self._fit.device):
                    return self._fit.ranks.mean([float(sandbox.loss(*arguments_for(sandbox, batch)))])[0]

            def value() -> float:  # in the first steps, running statistics lag behind the weights
                with batch_statistics(sandbox.module) if trouble is Trouble.SETBACK else nullcontext():
                    return self._sign * objective.value(self._planner.fixed_sample())

            return rate.confirms(trouble, training_loss, value)

        started, before = time.perf_counter(), rate.peak_rate()
        try:
            if not self._pauses.run(weights, batch, confirmed, differentiates=False) or rate.gives_up_on(trouble):
                return False
        except NoLoss:
            return False
        rate.go_back(trouble, planned)
        message = advice.about_going_back(trouble, self._fit.trainer.global_step, before, rate.peak_rate())
        self._log.add_entry({}, {"diverged": True, "warnings": [message]}, started)
        return True

    def moves_along_line(self, weights: TrainedWeights, batch: Batch) -> bool:
        """Move the weights and the rate if a line search shows that the rate is far off. Return whether it did."""
        if not self._rate.searches_line(self._planner.schedule.planned):
            return False
        factor, values = 1.0, list[float]()

        def best_stretch(sandbox: LeanSandbox, objective: Objective) -> float:
            def value() -> float:
                with batch_statistics(sandbox.module):
                    values.append(self._sign * objective.value(self._planner.fixed_sample()))
                return values[-1]

            self._planner.prepare_samples(objective, batch.content)
            return self._rate.best_stretch(value, lambda: sandbox.state.restore_parameters(weights.parameters))

        if self._planner.affords_comparisons(MOST_VALUES):
            with suppress(Exception):  # the model may reject weights that training would never give it
                factor = self._pauses.run(weights, batch, best_stretch, differentiates=False)
            self._planner.count_comparisons(self._fit.ranks.from_first(len(values)))
        self._rate.stretch(factor)
        return factor != 1

    def compare_between_updates(self, weights: TrainedWeights, batch: Batch) -> bool:
        """Watch for overfitting, where the updates are too far apart to do so. Return whether the fit went back."""
        step, planned = self._fit.trainer.global_step, self._planner.schedule.planned
        is_due = self._next_check(self._rate.compared_at, planned) <= step <= LAST_SHARE * planned
        needed = 1 + self._has_time_for_another_check()  # the last one decides, so it must not be spent early
        if not (is_due and self._rate.may_overfit and self._planner.affords_comparisons(needed)):
            return False

        def value(_: LeanSandbox, objective: Objective) -> float:
            self._planner.prepare_samples(objective, batch.content)
            return objective.value(self._planner.fixed_sample())

        self._rate.compared_at, found = step, None
        with suppress(Exception):  # an update will report the cause
            found = self._pauses.run(weights, batch, value, differentiates=False)
        self._planner.count_comparisons(1)
        return found is not None and self.goes_back_from_overfitting(weights, found)

    def _next_check(self, last: int, planned: float) -> float:
        usual = last + min(max(last, _FIRST_GAP * planned), _LONGEST_GAP * planned)
        ahead = [share * planned for share in _FIRST_EPOCH_CHECKS if share * planned > last]
        return max(usual, min([*ahead, self._fit.epoch_steps() or 0]))

    def _has_time_for_another_check(self) -> bool:
        return self._fit.trainer.global_step < (LAST_SHARE - _LONGEST_GAP) * self._planner.schedule.planned

    def goes_back_from_overfitting(self, weights: TrainedWeights, value: float) -> bool:
        """Take the objective on the fixed sample, go back if it was once far better, and return whether the fit did."""
        started, before, step = time.perf_counter(), self._rate.peak_rate(), self._fit.trainer.global_step
        self._rate.compared_at = step
        checks_again = self._has_time_for_another_check() and self._planner.affords_comparisons(1)
        comes_again = self._planner.next_update is not None or checks_again
        self._rate.note_objective(value := self._sign * value)
        confirms = partial(self._confirms_overfitting, weights)
        if self._rate.starts_again(value, confirms):
            message = advice.about_starting_again(step, before, has_penalty=self._rate.has_penalty)
        elif not comes_again and self._rate.returns_to_best(value, confirms):
            message = advice.about_overfitting(step, before, self._rate.peak_rate())
        else:
            return False
        self._log.add_entry({}, {"warnings": [message]}, started)
        return True

    def _confirms_overfitting(self, weights: TrainedWeights, guard: OverfittingGuard) -> bool:
        """Ask a larger sample, if there is one. A small one may hold almost none of a rare class."""
        if (sample := self._planner.larger_sample()) is None:
            return True

        def best_wins(_: LeanSandbox, objective: Objective) -> bool:
            return guard.best_wins_on(lambda: self._sign * objective.value(sample))

        with suppress(Exception):  # an update or the last validation will report the cause
            return self._pauses.run(weights, None, best_wins, differentiates=False)
        return True
