"""The observer that does `Online`'s work: it pauses a fit now and then, and acts on what each pause has found."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from lightning_drmad.adapter.interception import around_saving, around_validation
from lightning_drmad.adapter.logged_metrics import LoggedMetrics
from lightning_drmad.base.errors import DeviceFault, NoLoss
from lightning_drmad.base.tensors import are_finite, on_cpu
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.injection import Observer
from lightning_drmad.fit.loaders import Draws
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.hypergrad.recent import Batch
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.objective.monitor import Goal
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online import advice
from lightning_drmad.online.budget import Budget, Ceiling
from lightning_drmad.online.events import Event
from lightning_drmad.online.examples.looks import Looks
from lightning_drmad.online.first_and_last import FirstAndLast
from lightning_drmad.online.loss_watch import LossWatch
from lightning_drmad.online.online_state import OnlineState
from lightning_drmad.online.pause import Pauses
from lightning_drmad.online.rate.optimizer_rate import sets_own_rate
from lightning_drmad.online.rate.rate_search import Outcome, RateSearch
from lightning_drmad.online.samples import FEWEST_EXAMPLES, Samples
from lightning_drmad.online.update_log import UpdateLog
from lightning_drmad.online.values.updates import Updates
from lightning_drmad.online.weights.averaging import Averaging, user_averages
from lightning_drmad.online.weights.best_weights import BestWeights
from lightning_drmad.online.weights.fallback import Fallback

_AVERAGE_SHARE = 0.15  # of the ceiling, for comparing the average with the raw weights


class TunerOptions(NamedTuple):
    """What differs between the `Online` callback and an outer loop's warm start."""

    ceiling: Ceiling
    #: The declarations whose values it moves.
    moving: Declarations
    averages: bool = False
    #: A warm start logs nothing, warns of nothing and checks nothing.
    is_warm_start: bool = False
    #: Whether to warn of values that are hardly tuned or unsettled. In a budget of fits, later ones see to those.
    is_alone: bool = True


class Tuner(Observer):
    """Watches one fit. `resumed` holds what `saved` put into a checkpoint, or nothing.

    It has four parts, any of which may be missing: a search for the rate, updates of the values that have a
    hypergradient, looks that weigh the examples, and an average of the weights. None changes the weights that train.
    """

    def __init__(self, feed: Feed, goal: Goal, resumed: dict[str, Any], options: TunerOptions) -> None:
        self._fit = fit = feed.fit
        self._goal, self._options = goal, options
        state, moving = OnlineState.resumed(resumed), options.moving
        rates, scored = list(moving.multiplying("lr")), list(moving.on_examples)
        updated = Declarations({name: kind for name, kind in moving.items() if name not in (*rates, *scored)})
        averages = options.averages and not user_averages(fit)
        # Each account has its share of one ceiling.
        self._ceiling = replace(options.ceiling, planned=state.planned or options.ceiling.planned)
        average_share = _AVERAGE_SHARE * averages
        self._looks_share = (1 - average_share) * bool(scored) / (2 if rates or updated else 1)
        self._budget = Budget(self._ceiling.part(1 - average_share - self._looks_share), state.work)
        self._samples = samples = Samples(fit, goal.held_out, state.sizes)
        self._log = UpdateLog(fit, state.history, reports=not options.is_warm_start)
        self._pauses, self._ends = Pauses(fit, goal), FirstAndLast(samples, self._budget)
        searches = bool(rates) and not any(map(sets_own_rate, fit.optimizers))
        self._rate = RateSearch(fit, rates[0], samples, self._budget, state.rates) if searches else None
        self._updates = Updates(
            fit, updated, samples, self._budget, state.updates, state.window, is_warm_start=options.is_warm_start
        )
        self._updated = updated
        self._looks = Looks(fit, scored, state.looks) if scored else None
        averaging, fallback = Averaging(fit, state.average, wanted=averages), Fallback(state.fallback)
        budget = Budget(self._ceiling.part(average_share), state.average_work)
        self._best = BestWeights(fit, averaging, fallback, samples, budget, self._pauses, self._log)
        self._weights: TrainedWeights | None = None
        self._losses, self._has_one_loss = LossWatch(fit), True
        self._is_ruined = any(entry.get("event") == Event.RUIN.value for entry in state.history)
        self._logged = LoggedMetrics(fit)
        if averages:
            around_validation(fit, self._best.validating)
            around_saving(fit, averaging.shown)

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights = weights
        for part in filter(None, (self._best, self._updates, self._rate, self._looks)):
            part.on_weights(weights)  # type: ignore[attr-defined]
        self._log.follow(weights.effects, self._rate.settings if self._rate else dict)

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        if (weights := self._weights) is None:
            return
        present = Batch(batch, draws, self._fit.batch_index)
        if opens_window and present.place == 0:
            self._follow_new_epoch()
        if opens_window and not self._fit.skips_backward and weights.are_current():
            self._before_step(weights, present)
        self._updates.keep_if_needed(present)
        if self._rate:
            self._rate.keep_if_needed(present)

    def _follow_new_epoch(self) -> None:
        """Plan anew if the data has grown."""
        self._samples.follow_new_epoch()
        self._updates.forget_batches()
        if (planned := self._fit.replanned_steps()) != self._ceiling.planned:
            self._ceiling = replace(self._ceiling, planned=planned)
            for budget in (self._budget, self._best.budget):
                budget.replan(planned)
            if self._updates.effort:
                self._updates.plan()

    def _before_step(self, weights: TrainedWeights, batch: Batch) -> None:
        if not (self._log.history and self._samples.are_measured and self._pauses.choice):
            self._start(weights, batch)
        if self._is_ruined or not self._samples.can_judge():
            return
        has_gradient = self._has_gradient()
        searches = self._rate is not None and self._rate.is_due()
        if self._rate and searches:
            self._search(self._rate, batch)
        if self._updated and (searches or not self._updates.effort):
            self._updates.plan()
        if has_gradient and self._updates.is_due() and not self._notices_ruin(weights):
            self._update(weights, batch)
        if has_gradient and self._looks and self._looks.is_due(self._ceiling.part(self._looks_share)):
            self._look(weights, self._looks, batch)
        self._best.before_step()
        if has_gradient:
            self._updates.watch_if_near()
        else:
            self._updates.stop_watching()

    def _has_gradient(self) -> bool:
        """Whether a hypergradient would be sound. The optimizers of a game have no common loss to differentiate."""
        return self._pauses.choice is not None and self._pauses.choice.loss is not None and self._has_one_loss

    def on_several_losses(self) -> None:
        self._has_one_loss = False

    def _notices_ruin(self, weights: TrainedWeights) -> bool:
        """Whether the weights are no longer finite. The first time, it warns and names the batch that began it."""
        if not self._is_ruined and not are_finite(weights.parameters):
            self._is_ruined, is_raised = True, self._rate is not None and self._rate.is_raised
            message = advice.about_ruined_weights(self._losses.first_bad_batch(), rate_was_raised=is_raised)
            self._log.add_entry(Event.RUIN, {"diverged": True, "warnings": [message]}, time.perf_counter())
        return self._is_ruined

    def after_loss(self, loss: Tensor) -> None:
        self._losses.note(loss)

    def on_rate(self, optimizer: int, applied: float) -> None:
        if self._rate:
            self._rate.note_applied(optimizer, applied)

    def on_gradient(self, optimizer: int) -> None:
        if not optimizer:  # on one loss, every gradient is there by then
            self._updates.add_gradient()
        if self._rate:
            self._rate.follow_own_rate(optimizer)

    def after_update(self, steps_taken: int) -> None:
        self._best.averaging.after_update()
        self._updates.recompilation.after_step()

    def _start(self, weights: TrainedWeights, batch: Batch) -> None:
        """Measure the data and try the objective, so that an unsupported set-up is refused before training."""
        started = time.perf_counter()
        if self._log.history and self._samples.are_measured:  # a resumed fit only has to find its objective again
            self._pauses.run(weights, None, lambda *_: None)
            return
        check = partial(self._ends.first, batch, is_thorough=not self._options.is_warm_start)
        try:
            val_loss, messages = self._pauses.run(weights, batch, check)
        except NoLoss:  # the next batch is tried
            return
        if not self._samples.can_judge():
            messages.append(advice.about_too_little_data(self._samples.examples, FEWEST_EXAMPLES))
        if not self._log.history:  # a checkpoint of an early release has a history, but not the sizes of the data
            measures = {"val_loss": val_loss, "warnings": messages, "validation_examples": self._samples.examples}
            assert self._pauses.choice is not None
            self._log.announce(source := self._pauses.choice.describe())
            self._log.add_entry(Event.START, measures | {"source_of_gradients": source}, started)

    def _search(self, rate: RateSearch, batch: Batch) -> None:
        """Choose the learning rate. If the search fails, the rate stays."""
        started = time.perf_counter()
        try:
            outcome = rate.search(self._pauses, batch)
        except Exception as error:
            rate.commit(Outcome(None, []))
            self._log.add_failure(Event.SEARCH, error, started)
        else:
            rate.commit(outcome)
            self._best.fall_back_from(outcome.own_end)
            messages = [advice.about_a_rate_not_judged(len(outcome.trials))] if outcome.rates is None else []
            self._log.add_entry(Event.SEARCH, {"trials": outcome.trials, "warnings": messages}, started)

    def _update(self, weights: TrainedWeights, batch: Batch) -> None:
        """Estimate a hypergradient, and move the values. A failed update is skipped."""
        started, point = time.perf_counter(), self._updates.begin(batch)
        try:
            found, half = self._pauses.run(weights, batch, partial(self._updates.estimate, point))
        except NoLoss:  # the next batch is tried
            return
        except Exception as error:
            self._log.add_failure(Event.UPDATE, error, started)
            self._updates.done(None)
        else:
            messages = self._updates.move(found, half, point)
            messages += self._updates.keep_stable(self._pauses, point)
            measures = {"val_loss": found.val_loss, "reverse_steps": found.products, "warnings": messages}
            self._log.add_entry(Event.UPDATE, measures, started, found.hypergradients)
            self._updates.done(found.products)

    def _look(self, weights: TrainedWeights, looks: Looks, batch: Batch) -> None:
        """Score the examples and move their weights. A failed look is skipped."""
        started, ceiling = time.perf_counter(), self._ceiling.part(self._looks_share)
        look = partial(looks.look, ceiling, self._samples.traits, self._samples.state.rows)
        try:
            found, work = self._pauses.run(weights, batch, look)
        except Exception as error:
            looks.done(None, 0.0)
            self._log.add_failure(Event.LOOK, error, started)
        else:
            looks.done(found, work)
            self._log.add_entry(Event.LOOK, {"val_loss": found.val_loss} | looks.measures(), started)

    def finish(self) -> dict[str, Any] | None:
        """Leave the better weights in the model. Return the fields of the `Result`, or None if the fit had no batch."""
        if (weights := self._weights) is None:
            return None
        if self._options.is_warm_start:
            return {"starts": on_cpu(self._updates.starts)}
        started, messages = time.perf_counter(), self._final_warnings(weights)
        self._updates.stop_watching()
        kept = self._best.finish()
        is_logged = self._logged.step == self._fit.step and self._best.ends_as_validated(kept)

        def last(_: object, objective: Objective) -> tuple[dict[str, Any], list[str]]:
            monitor, logged = self._pauses.monitor(objective), self._logged.last if is_logged else None
            return self._ends.last(objective, monitor, logged, every_hook=self._logged.comes_from_hooks)

        try:
            measures, more = self._pauses.run(weights, None, last, differentiates=False)
        except DeviceFault:
            raise
        except Exception as error:
            measures, more = {}, [advice.about_a_failure(Event.END, error)]
        measures |= {"warnings": messages + more} | kept
        self._log.add_entry(Event.END, measures | self._about_examples(), started)
        return vars(self._log.result(self._goal))

    def interrupted(self) -> dict[str, Any] | None:
        """The fields of the `Result` so far, for a fit that ended in an exception. It runs none of the user's code."""
        if self._weights is None:
            return None
        measures = {"warnings": [advice.INTERRUPTED]} | self._about_examples()
        self._log.add_entry(Event.END, measures, time.perf_counter(), quietly=True)
        return vars(self._log.result(self._goal))

    def _about_examples(self) -> dict[str, Any]:
        return self._looks.measures() if self._looks else {}

    def _final_warnings(self, weights: TrainedWeights) -> list[str]:
        if self._notices_ruin(weights) or not self._samples.can_judge():
            return []
        history, updates = self._log.history, self._updates
        if not (self._options.is_alone and self._options.moving):
            return []
        if not self._has_gradient():
            names = [*self._updated, *self._options.moving.on_examples]
            return [advice.about_values_without_a_gradient(names, is_a_game=not self._has_one_loss)] if names else []
        untuned = advice.about_untuned_values(
            weights, {*updates.state.used, *(self._looks.used if self._looks else ())}
        )
        if not self._updated:
            return untuned
        steps, work = self._fit.step, updates.effort and updates.effort.work()
        few = advice.about_too_few_updates(
            history, updates.state.made, steps, work or 0.0, steers_rate=bool(self._rate)
        )
        return few or [*untuned, *advice.about_unsettled_penalties(history, updates.still_moving())]

    def saved(self) -> dict[str, Any]:
        state = OnlineState(
            planned=self._ceiling.planned,
            work=self._budget.spent,
            history=self._log.history,
            sizes=self._samples.state,
            updates=self._updates.state,
            average=self._best.averaging.state,
            average_work=self._best.budget.spent,
            fallback=self._best.fallback.state,
            window=self._updates.saved_window(),
            looks=self._looks.saved() if self._looks else {},
        )
        return (replace(state, rates=self._rate.states) if self._rate else state).saved()
