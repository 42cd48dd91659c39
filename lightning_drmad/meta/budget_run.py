"""Spends a budget of fits with `Online`: the user's own, one that tunes as it trains, and then fixed values."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from lightning_drmad.callbacks.fingerprint import FirstEpoch, mismatch
from lightning_drmad.callbacks.plan import FitPlan, Task
from lightning_drmad.formats.stored_values import carrying, marks_of
from lightning_drmad.meta.assessment import Assess, as_refitted, loss_of
from lightning_drmad.meta.job import Job, Request, Trial
from lightning_drmad.meta.shifts import Shift, next_shift, shifted
from lightning_drmad.meta.state import TuningState, another_set_up
from lightning_drmad.objective.validation_data import HeldOut
from lightning_drmad.online.online_callback import Online
from lightning_drmad.report.logs import Logs
from lightning_drmad.report.result import history_entry

FITS = 5
_UNTUNED_AVERAGE = "averaged"


class BudgetRun:
    """Takes the fits of one budget, and updates `state` in place.

    The best of the tuned candidates is the *challenger*. The tuning part of the validation data alone chooses it, so
    the held-out part can judge it against the untuned fit. All the data then decides which of those two wins.
    """

    def __init__(self, job: Job, online: Online, state: TuningState, logs: Logs, held_out: float) -> None:
        self._job, self._online, self._state, self._logs, self._share = job, online, state, logs, held_out
        self._marks = marks_of(online.values)  # of any values that the user gave

    def planned_steps(self, fits: int | None) -> int:
        """The fits after the untuned one. There are fewer than asked for if nothing can be shifted."""
        is_done = len(self._state.history) > 1 and self._next_shift() is None
        return len(self._state.history) - 1 if is_done else (fits or FITS) - 1

    def _run(self, step: int, values: Any, task: Task, closes: Any = None, **options: Any) -> Trial:
        plan = FitPlan(task, HeldOut(self._share, unit=self._state.held_out_unit), **options)
        trial = self._job.run(Request(step, values, plan, self._logs, closes, keeps_files=plan.assessor is not None))
        trial.fingerprints = self._job.ranks.from_first(trial.fingerprints)
        return trial

    def check_saved_state(self, path: object) -> None:
        probe = self._run(0, {}, FirstEpoch(), takes_fingerprint=True, is_untuned=True)
        for pair in zip(self._state.fingerprints, probe.fingerprints):
            if changes := mismatch(*pair, data=True, loss=True):
                raise another_set_up(path, changes)

    def _next_shift(self) -> Shift | None:
        assert self._job.model is not None
        tried = [(Shift(*entry["shift"]), entry["leads"]) for entry in self._state.history[2:]]
        return next_shift(self._job.declared().bound_to(self._job.model), self._state.challenger["values"], tried)

    def take_step(self) -> Trial:
        state, step, started = self._state, len(self._state.history), time.perf_counter()
        task, assess, shift = replace(self._online.own_task(), is_alone=False), Assess(by_checkpoint=True), None
        if step == 0:
            assess = replace(assess, with_average=task.average)
            trial = self._run(0, {}, Task(), assessor=assess, takes_fingerprint=True, is_untuned=True)
            state.fingerprints, state.held_out_unit = trial.fingerprints, trial.held_out_unit
            state.mode, state.first_values = trial.measures["scores"]["mode"], trial.values
            state.untuned_weights = trial.weights
        elif step == 1:
            trial = self._run(1, carrying(state.values, **self._marks), task, assessor=assess)
        else:
            shift = self._next_shift()
            assert self._job.model is not None and shift is not None
            values = shifted(self._job.declared().bound_to(self._job.model), state.challenger["values"], shift)
            trial = self._run(step, values, replace(task, holds_values=True), assessor=assess)
        scores = trial.measures["scores"]
        measures = {"val_loss": scores["tuning"], "held_out_loss": scores["held_out"], "shift": shift and list(shift)}
        measures |= {"diverged": scores["tuning"] is None, "leads": step > 0 and self._offer(step, trial)}
        if trial.average is not None:
            measures[_UNTUNED_AVERAGE] = trial.average.measures
            self._offer(0, trial.average)
        state.history.append(
            history_entry(step, trial.values, trial.measures | measures, time.perf_counter() - started)
        )
        self._choose_winner()
        return trial

    def _offer(self, step: int, trial: Trial) -> bool:
        """Make this candidate the challenger if it is the best so far, and return whether it is."""
        state, scores = self._state, trial.measures["scores"]
        leads = not state.challenger or loss_of(scores) < loss_of(state.challenger["scores"])
        if leads:
            state.challenger = {"step": step, "scores": scores, "values": trial.values, "weights": trial.weights}
        return leads

    def _choose_winner(self) -> None:
        state, challenger = self._state, self._state.challenger
        untuned = loss_of(state.history[0]["scores"], self._share)
        state.challenger_wins = bool(challenger) and loss_of(challenger["scores"], self._share) < untuned
        own = 0, state.first_values, state.untuned_weights
        best = (challenger["step"], challenger["values"], challenger["weights"]) if state.challenger_wins else own
        state.best_step, state.best_values, state.best_weights = best

    def close(self) -> Trial:
        """Run the refit. Its validation data is training data too, so that must choose neither values nor weights."""
        state, entry = self._state, self._state.history[self._state.best_step]
        return self._run(state.best_step, state.best_values, Task(), as_refitted(entry), trains_on_everything=True)
