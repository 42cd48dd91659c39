"""The steps of one tuning, from its first or saved state to its closing fit."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.base.errors import DivergenceError, DrMADError, DrMADWarning
from lightning_drmad.base.tensors import distance
from lightning_drmad.callbacks.fingerprint import Fingerprint, FirstEpoch, mismatch
from lightning_drmad.callbacks.plan import FitPlan, Task
from lightning_drmad.drmad.drmad_callback import Differentiate
from lightning_drmad.kinds.declarations import Declarations, owner_of, within_bounds
from lightning_drmad.meta.assessment import Assess, as_refitted
from lightning_drmad.meta.job import Job, Request, Trial
from lightning_drmad.meta.meta_step import (
    STEPS,
    STEPS_OF_OTHER_UPDATES,
    OptimizerFactory,
    after_warm_start,
    group_norms_of,
    rank_of,
    reverse_to_tune_with,
    roll_back,
    takes_two_levels,
    update_values,
)
from lightning_drmad.meta.state import TuningState, another_set_up
from lightning_drmad.objective.monitor import sign_of
from lightning_drmad.objective.validation_data import ROWS, HeldOut
from lightning_drmad.online.online_callback import WarmStart
from lightning_drmad.report.logs import Logs
from lightning_drmad.report.result import history_entry

_CARRIED_OVER = (
    "The fits differ by more than their hyperparameters. Likely causes are an optimizer built outside "
    "configure_optimizers, a callback built outside the factory, a global counter, or an unseeded random generator. "
    "Create or seed it anew for each fit."
)
_WEIGHT_TOLERANCE = 0.02  # of the distance that training moved the weights


class TuningRun:
    """Takes the steps of one tuning: it asks `job` for fits, checks them, and updates `state` in place."""

    def __init__(
        self,
        job: Job,
        state: TuningState,
        logs: Logs,
        held_out: float,
        optimizer: OptimizerFactory | None,
        *,
        keeps_last: bool,
        has_budget: bool,
    ) -> None:
        self._job, self._state, self._logs, self._optimizer = job, state, logs, optimizer
        self._held_out_fraction, self._keeps_last = held_out, keeps_last
        self._has_budget = has_budget  # no closing fit then follows, so each step's own weights and files count

    @property
    def _held_out(self) -> HeldOut:
        unit = self._state.held_out_unit if self._job.fixed_split else ROWS  # resplit moves single rows anyway
        return HeldOut(self._held_out_fraction, self._state.first_version == 1, unit)

    def _run(
        self,
        step: int,
        values: Mapping[str, Tensor],
        task: Task,
        *,
        takes_fingerprint: bool = False,
        closes: Any = None,
    ) -> Trial:
        is_step = isinstance(task, Differentiate)
        is_assessed = self._job.assesses and (
            is_step or bool(closes and self._job.leaves_files() and not self._job.refits)
        )
        assessor = Assess(by_checkpoint=self._has_budget or not is_step) if is_assessed else None
        plan = FitPlan(task, self._held_out, takes_fingerprint, starts_off=self._job.can_warm_start, assessor=assessor)
        trial = self._job.run(Request(step, values, plan, self._logs, closes, self._has_budget and bool(assessor)))
        if takes_fingerprint:
            trial.fingerprints = self._job.ranks.from_first(trial.fingerprints)
        return trial

    def _takes_two_levels(self) -> bool:
        if self._state.history:
            return self._state.two_level
        return takes_two_levels(self._job.declared(), self._optimizer)

    def planned_steps(self, fits: int | None) -> int:
        """The number of steps after step 0 that so many `fits` allow, or else the default.

        It can change after step 0, because only that shows whether a warm start will take one of the fits.
        """
        if fits is not None:
            return max(fits - 1 - self._state.warm_started, 0)
        return STEPS if self._takes_two_levels() else STEPS_OF_OTHER_UPDATES

    def _only_penalties(self) -> bool:
        return len(self._job.declared().penalties) == len(self._job.declared())

    def _bound(self) -> Declarations:
        assert self._job.model is not None
        return self._job.declared().bound_to(self._job.model)

    def _warm_started_settings(self) -> list[str]:
        return [*self._job.held(), *(name for name, kind in self._job.declared().items() if kind.warm_starts)]

    def _mismatch(self, fingerprints: list[Fingerprint], *, data: bool, loss: bool) -> str:
        found = (mismatch(*pair, data=data, loss=loss) for pair in zip(self._state.fingerprints, fingerprints))
        return next(filter(None, found), "")

    def check_saved_state(self, path: object) -> None:
        """Repeat the start of step 0, and raise `DrMADError` if the settings or the data differ from the saved ones."""
        state = self._state
        if state.two_level and self._optimizer is not None:
            raise DrMADError("The saved state was tuned with the default update. Resume without optimizer=.")
        if state.fingerprints:
            probe = self._run(0, state.first_values, FirstEpoch(), takes_fingerprint=True)
            if changes := self._mismatch(probe.fingerprints, data=True, loss=True):
                raise another_set_up(path, changes)

    def take_step(self) -> Trial:
        """Fit at the present values, add the step to the history, and choose the values for the next step.

        A step that diverges is rolled back. If there is a warm start, it runs before step 1 and replaces step 0's
        update.
        """
        state, step, started = self._state, len(self._state.history), time.perf_counter()
        try:
            if step == 1 and state.warm_started:
                self._warm_start()
            reverse = reverse_to_tune_with(self._job.drmad.reverse, two_level=self._takes_two_levels())
            trial = self._run(step, state.values, self._job.differentiate(reverse), takes_fingerprint=step < 2)
        except DivergenceError as error:
            if step == 0:
                raise
            trial = Trial(state.values, {}, {"diverged": True, "warnings": [str(error)]})
        entry = history_entry(step, trial.values, trial.measures, time.perf_counter() - started)
        if step == 0:
            self._record_step_0(trial, entry)
        elif not entry["diverged"]:
            self._check_step(trial, entry)
        state.history.append(entry)
        state.values = trial.values
        if entry["diverged"]:
            entry["warnings"].append("This step diverged. It was rolled back, and later steps are half as long.")
            roll_back(state, self._job.declared())
            return trial
        scores = [rank_of(each, state, self._held_out.fraction) for each in (entry, state.history[state.best_step])]
        if step == 0 or self._keeps_last or scores[0] < scores[1]:
            state.best_step, state.best_values, state.best_weights = step, trial.values, trial.weights
        if step == 0 and state.warm_started:
            state.last_good_values = state.values
        else:
            assert self._job.model is not None
            norms = group_norms_of(state, self._job.declared(), self._job.model, trial.weights)
            update_values(state, trial.hypergradients, norms, self._bound(), self._optimizer)
        return trial

    def _warm_start(self) -> None:
        """Run a fit that tunes as `Online` does, and choose the values for step 1 from it."""
        state, declared = self._state, self._bound()
        found = self._run(0, state.values, WarmStart((*declared.penalties, *self._warm_started_settings()))).values
        state.starts = self._job.ranks.from_first(self._job.drmad.measured_starts())
        for key in [] if state.starts else declared.awaiting_start(found):  # the fit was too short to measure anything
            kind = declared.penalties[owner_of(key)]
            found[key] = state.starts[key] = within_bounds(torch.full_like(found[key], kind.start), kind.bounds)
        examples = (1 - self._held_out.fraction) * (state.fingerprints[0].get("examples") or math.inf)
        scarce = examples < sum(value.numel() for value in found.values())
        state.values = {
            key: after_warm_start(declared[owner_of(key)], start, found[key], scarce=scarce)
            for key, start in (state.values | state.starts).items()
        }

    def _record_step_0(self, trial: Trial, entry: dict[str, Any]) -> None:
        """Store in the state what step 0 settles for the rest of the tuning."""
        state = self._state
        state.mode, state.fingerprints, state.first_values = trial.mode, trial.fingerprints, trial.values
        state.two_level, state.held_out_unit = self._takes_two_levels(), trial.held_out_unit
        entry["validation_examples"] = trial.fingerprints[0].get("examples")
        for name in self._job.declared().on_single_examples:  # every fit trains on the same ones
            commonest, index = (found := trial.hypergradients[name]).mode()
            if (found == commonest).sum() > 1:  # the others have no part in the loss, but one in the mean weight
                entry["unscored"] = entry.get("unscored", {}) | {name: int(index)}
        # Far from the right strengths, a whole fit's derivative says little. One online fit gets close to them.
        pays = (state.two_level and self._only_penalties()) or bool(self._job.declared().awaiting_start(trial.values))
        state.warm_started = self._job.can_warm_start and (pays or bool(self._warm_started_settings()))
        if self._held_out.fraction and entry["held_out_loss"] is None:
            warnings.warn(
                "The validation data has too few batches or examples to hold any out, so the best step is chosen on "
                "the data it was tuned on. Use a map-style dataset or more batches.",
                DrMADWarning,
                stacklevel=1,
            )

    def _check_step(self, trial: Trial, entry: dict[str, Any]) -> None:
        """Mark `entry` as diverged if it is far worse than step 0, and warn if the two did not start alike."""
        state = self._state
        if trial.mode != state.mode:
            raise DrMADError(f"The saved steps were tuned with mode={state.mode!r}. Pass that, or another state_path.")
        untuned = state.history[0]["val_loss"]
        entry["diverged"] = sign_of(state.mode) * (entry["val_loss"] - untuned) > abs(untuned)
        if changes := self._mismatch(trial.fingerprints, data=self._job.fixed_split, loss=self._only_penalties()):
            _warn(entry, f"Steps 0 and 1 did not start alike: {changes}. {_CARRIED_OVER}")

    def close(self) -> Trial:
        """Run the closing fit at the best values. Unless it is a refit, warn if it does not repeat the best step."""
        state, entry = self._state, self._state.history[self._state.best_step]
        trial = self._run(state.best_step, state.best_values, Task(), closes=as_refitted(entry))
        if trial.measures.get("scores", {}).get("checkpoint"):  # the model holds that, and not the last weights
            entry["at_checkpoint"] = trial.measures
        elif not self._job.refits and not _ends_alike(trial.weights, state.best_weights, state.first_weights):
            _warn(
                entry,
                f"A second fit at step {state.best_step}'s values ended at other weights, which the model now holds. "
                f"{_CARRIED_OVER} Nondeterministic device kernels can also cause this.",
            )
        return trial


def _warn(entry: dict[str, Any], warning: str) -> None:
    entry["warnings"].append(warning)
    warnings.warn(warning, DrMADWarning, stacklevel=1)


def _ends_alike(again: Mapping[str, Tensor], best: Mapping[str, Tensor], first: Mapping[str, Tensor]) -> bool:
    """Whether the weights `again` are close to `best`, compared with how far training moved them from `first`."""
    names = [
        n
        for n in first
        if first[n].is_floating_point() and all(n in w and w[n].shape == first[n].shape for w in (again, best))
    ]

    ours, chosen, start = ([each[n].to_dense().float() for n in names] for each in (again, best, first))
    return not (names and distance(ours, chosen) > _WEIGHT_TOLERANCE * distance(start, chosen))
