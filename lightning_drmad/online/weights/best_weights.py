"""Chooses the weights that the user gets: the raw ones, their average, or at the end an earlier average."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online.budget import FORWARD_WORK, Budget
from lightning_drmad.online.events import Event
from lightning_drmad.online.paired_comparison import Scores, is_better, scores_of
from lightning_drmad.online.pause import Pauses
from lightning_drmad.online.samples import COMPARED_EXAMPLES, Samples
from lightning_drmad.online.update_log import UpdateLog
from lightning_drmad.online.weights.averaging import Averaging
from lightning_drmad.online.weights.fallback import Fallback, FallbackState

Found = TypeVar("Found")

# The choice of an earlier average is final, and a small sample may lack a rare class. So it reads at least as many
# examples as this many training steps do.
_FALLBACK_STEPS = 16


class BestWeights:
    """Runs the comparisons behind `averaging` and `fallback`, and pays for them from a `budget` of its own."""

    def __init__(
        self,
        fit: Fit,
        averaging: Averaging,
        fallback: Fallback,
        samples: Samples,
        budget: Budget,
        pauses: Pauses,
        log: UpdateLog,
    ) -> None:
        self._fit, self.averaging, self.fallback, self.budget = fit, averaging, fallback, budget
        self._samples, self._pauses, self._log = samples, pauses, log
        self._has_shown_average = False

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights = weights
        self.averaging.on_weights(weights)
        if self.fallback.names and self.fallback.names != list(self.averaging.tensors):  # parameters have thawed
            self.fall_back_from(None)

    def fall_back_from(self, step: int | None) -> None:
        """Begin to keep earlier averages at this step, or keep none."""
        self.fallback = Fallback(FallbackState(due=step))

    @property
    def _fallback_examples(self) -> int:
        return max(COMPARED_EXAMPLES, _FALLBACK_STEPS * self._samples.step_examples)

    def _scoring_work(self, examples: int = COMPARED_EXAMPLES) -> float:
        return FORWARD_WORK * self._samples.work(examples)

    def _scores(self, objective: Objective, examples: int, turn: int = 0) -> Scores:
        """The monitor's score. An accuracy often ties, and the loss then decides, if it reads the same weights."""
        parts, monitor = [self._samples.sample(objective, examples, turn)], self._pauses.monitor(objective)
        breaks_ties = monitor is not objective and not objective.validator.watched.copies
        return scores_of(monitor, parts) + (scores_of(objective, parts) if breaks_ties else ())

    def _scores_of_means(self, objective: Objective, examples: int, turn: int = 0) -> Scores:
        with self.averaging.tried():
            return self._scores(objective, examples, turn)

    def _in_a_pause(self, work: Callable[[Objective], Found]) -> Found | None:
        """What `work` returns, or None after a warning if it fails."""
        started = time.perf_counter()
        try:
            return self._pauses.run(self._weights, None, lambda _, objective: work(objective), differentiates=False)
        except Exception as error:
            self._log.add_failure(Event.AVERAGE, error, started)
            return None

    def before_step(self) -> None:
        step = self._fit.step
        if self.fallback.is_due(step) and self.averaging.has_steps:
            scores, work = None, self._scoring_work(self._fallback_examples)
            if self.budget.affords_checks(step, work + self._work_at_the_end()):
                self.budget.charge_checks(work)
                scores = self._in_a_pause(lambda objective: self._scores_of_means(objective, self._fallback_examples))
            self.fallback.commit(step, self.averaging.others(), scores)

    def _work_at_the_end(self) -> float:
        pays_for_fallback = self.fallback.is_planned and self.budget.ceiling.max_cost is not None
        return 2 * (self._scoring_work() + pays_for_fallback * self._scoring_work(self._fallback_examples))

    @contextmanager
    def validating(self) -> Iterator[None]:
        """A context for Lightning's validation, in which the model holds the better of the average and raw weights."""
        step, ceiling = self._fit.step, self.budget.ceiling
        if self._samples.can_judge():
            work = self.budget.spent + 2 * self._scoring_work()
            is_affordable = work <= ceiling.allowance(step)
            is_affordable &= work + self._work_at_the_end() <= ceiling.allowance(ceiling.horizon(step))
            if is_affordable or step >= ceiling.planned:
                self._compare_average()
        self._has_shown_average = self.averaging.is_better
        with self.averaging.shown():
            yield

    def _compare_average(self) -> None:
        step = self._fit.step

        def wins(objective: Objective) -> bool:
            means = self._scores_of_means(objective, COMPARED_EXAMPLES, step)
            return is_better(means, self._scores(objective, COMPARED_EXAMPLES, step))

        if self.averaging.has_steps and self.averaging.compared_at != step:
            self.budget.charge(2 * self._scoring_work())
            self.averaging.commit(is_better=bool(self._in_a_pause(wins)))

    def ends_as_validated(self, kept: dict[str, Any]) -> bool:
        """Whether `finish`, which returned `kept`, has left the weights that Lightning's last validation was shown."""
        return "weights_from" not in kept and self.averaging.is_better == self._has_shown_average

    def finish(self) -> dict[str, Any]:
        """Leave the best weights in the model, and return what the last entry of the history says of them."""

        def fallback_wins(objective: Objective) -> bool:
            last = self._scores(objective, self._fallback_examples)
            self.fallback.load(self.averaging.tensors)  # the pause undoes it
            return is_better(self._scores(objective, self._fallback_examples), last)

        if self._samples.can_judge():
            self._compare_average()
        may_resume = not self._fit.has_ended(self.budget.ceiling.planned)
        self.averaging.finish(may_resume=may_resume)
        kept: dict[str, Any] = {"averaged": self.averaging.is_better}
        if self.fallback.names and bool(self._in_a_pause(fallback_wins)):
            self.averaging.make_way()
            self.fallback.load(self.averaging.tensors)
            kept = {"averaged": True, "weights_from": self.fallback.kept_at}
        if not may_resume:
            self.fall_back_from(None)
        return kept
