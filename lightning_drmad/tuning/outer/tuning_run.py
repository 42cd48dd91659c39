"""One tuning, from its first or saved state to its closing fit."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.errors import DivergenceError, DrMADError, DrMADWarning
from lightning_drmad.objective.monitor import sign_of
from lightning_drmad.objective.validation_data import HeldOut
from lightning_drmad.reporting.logs import Logs
from lightning_drmad.reporting.result import history_entry
from lightning_drmad.tuning.fingerprint import Fingerprint, FirstEpoch, mismatch
from lightning_drmad.tuning.online.callback import WarmStart
from lightning_drmad.tuning.outer.job import Job, Request, Trial
from lightning_drmad.tuning.outer.meta_step import (
    STEPS,
    STEPS_OF_OTHER_UPDATES,
    OptimizerFactory,
    advance,
    group_norms_of,
    rank_of,
    retreat,
    reverse_to_tune_with,
    takes_two_levels,
)
from lightning_drmad.tuning.outer.state import TuningState, another_set_up
from lightning_drmad.tuning.plan import FitPlan, Task

_CARRIED_OVER = (
    "Something carries over from fit to fit, or is drawn from an unseeded source, so steps differ by more than their "
    "values. Build optimizers in configure_optimizers and callbacks inside the factory, keep counters out of globals, "
    "and draw from the global random generators."
)
_REPEATS_TO = 0.02  # of the distance that training moved the weights


class TuningRun:
    def __init__(
        self, job: Job, state: TuningState, logs: Logs, held_out: float, optimizer: OptimizerFactory | None
    ) -> None:
        self._job, self._state, self._logs, self._optimizer = job, state, logs, optimizer
        self._held_out = HeldOut(held_out, any_sizes=state.first_version == 1)

    def _run(
        self,
        step: int,
        values: Mapping[str, Tensor],
        task: Task,
        *,
        takes_fingerprint: bool = False,
        closes: Any = None,
    ) -> Trial:
        trial = self._job.run(
            Request(step, values, FitPlan(task, self._held_out, takes_fingerprint), self._logs, closes)
        )
        if takes_fingerprint:
            trial.fingerprints = self._job.ranks.from_first(trial.fingerprints)
        return trial

    def _takes_two_levels(self) -> bool:
        if self._state.history:
            return self._state.two_level
        return takes_two_levels(self._job.declared(), self._optimizer)

    def default_steps(self) -> int:
        """A function's model may declare its kinds, which are then known only after step 0."""
        return STEPS if self._takes_two_levels() else STEPS_OF_OTHER_UPDATES

    def _only_penalties(self) -> bool:
        return len(self._job.declared().penalties) == len(self._job.declared())

    def _mismatch(self, fingerprints: list[Fingerprint], *, data: bool, loss: bool) -> str:
        found = (mismatch(*pair, data=data, loss=loss) for pair in zip(self._state.fingerprints, fingerprints))
        return next(filter(None, found), "")

    def check_saved_state(self, path: object) -> None:
        """Start step 0 again, to see that the settings and the data are still those of the saved steps."""
        state = self._state
        if state.two_level and self._optimizer is not None:
            raise DrMADError("The saved state is that of the default update. Resume without optimizer=.")
        if state.fingerprints:
            probe = self._run(0, state.first_values, FirstEpoch(), takes_fingerprint=True)
            if changes := self._mismatch(probe.fingerprints, data=True, loss=True):
                raise another_set_up(path, changes)

    def take_step(self) -> Trial:
        state, step, started = self._state, len(self._state.history), time.perf_counter()
        try:
            if step == 1 and state.warm_started:
                state.values = self._towards_the_warm_start(self._run(0, state.values, WarmStart()).values)
            reverse = reverse_to_tune_with(self._job.drmad.reverse, two_level=self._takes_two_levels())
            trial = self._run(step, state.values, self._job.differentiate(reverse), takes_fingerprint=step < 2)
        except DivergenceError as error:
            if step == 0:
                raise
            trial = Trial(state.values, {}, {"diverged": True, "warnings": [str(error)]})
        entry = history_entry(step, trial.values, trial.measures, time.perf_counter() - started)
        if step == 0:
            self._begin(trial, entry)
        elif not entry["diverged"]:
            self._judge(trial, entry)
        state.history.append(entry)
        state.values = trial.values
        if entry["diverged"]:
            entry["warnings"].append("This step diverged. It was rolled back, and later steps are half as long.")
            retreat(state)
            return trial
        ranks = [rank_of(each, state, self._held_out.fraction) for each in (entry, state.history[state.best_step])]
        if step == 0 or ranks[0] < ranks[1]:
            state.best_step, state.best_values, state.best_weights = step, trial.values, trial.weights
        if step == 0 and state.warm_started:
            state.last_good_values = state.values
        else:
            assert self._job.model is not None
            sizes = group_norms_of(state, self._job.declared(), self._job.model, trial.weights)
            advance(state, trial.hypergradients, sizes, self._job.declared(), self._optimizer)
        return trial

    def _towards_the_warm_start(self, found: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Halfway, because a scout silences weak inputs before training has found their use.

        With fewer examples than values the level goes all the way, or later steps would overfit before making it up.
        """
        values, examples = self._state.values, self._state.fingerprints[0].get("examples")
        count = sum(value.numel() for value in values.values())
        is_scarce = examples is not None and (1 - self._held_out.fraction) * examples < count
        return {
            key: 0.5 * value + 0.5 * found[key] + is_scarce * 0.5 * (found[key] - value).mean()
            for key, value in values.items()
        }

    def _begin(self, trial: Trial, entry: dict[str, Any]) -> None:
        state = self._state
        state.mode, state.fingerprints, state.first_values = trial.mode, trial.fingerprints, trial.values
        state.two_level = self._takes_two_levels()
        # Far from the right levels, a whole fit's derivative says little. One fit that tunes as it goes finds them.
        state.warm_started = state.two_level and self._job.can_warm_start and self._only_penalties()
        if self._held_out.fraction and entry["held_out_loss"] is None:
            warnings.warn(
                "The validation data has too few batches or examples to hold any out, so the best step is chosen on "
                "the data it was tuned on. Use a map-style dataset or more batches.",
                DrMADWarning,
                stacklevel=1,
            )

    def _judge(self, trial: Trial, entry: dict[str, Any]) -> None:
        state = self._state
        if trial.mode != state.mode:
            raise DrMADError(f"The saved steps were tuned with mode={state.mode!r}. Pass that, or another state_path.")
        untuned = state.history[0]["val_loss"]
        entry["diverged"] = sign_of(state.mode) * (entry["val_loss"] - untuned) > abs(untuned)
        if changes := self._mismatch(trial.fingerprints, data=self._job.fixed_split, loss=self._only_penalties()):
            _warn(entry, f"Steps 0 and 1 did not start alike: {changes}. {_CARRIED_OVER}")

    def close(self) -> Trial:
        """Fit once more at the chosen values. Unless it is a refit, it must repeat the chosen step."""
        state, entry = self._state, self._state.history[self._state.best_step]
        trial = self._run(state.best_step, state.best_values, Task(), closes=entry)
        if not self._job.refits and not _repeats(trial.weights, state.best_weights, state.first_weights):
            _warn(
                entry,
                f"A second fit at step {state.best_step}'s values ended at other weights, which the model now holds. "
                f"Unless the device's kernels are nondeterministic: {_CARRIED_OVER}",
            )
        return trial


def _warn(entry: dict[str, Any], warning: str) -> None:
    entry["warnings"].append(warning)
    warnings.warn(warning, DrMADWarning, stacklevel=1)


def _repeats(again: Mapping[str, Tensor], best: Mapping[str, Tensor], first: Mapping[str, Tensor]) -> bool:
    names = [
        n
        for n in first
        if first[n].is_floating_point() and all(n in w and w[n].shape == first[n].shape for w in (again, best))
    ]

    def distance(weights: Mapping[str, Tensor]) -> float:
        return (
            sum(float(torch.dist(weights[n].to_dense().float(), best[n].to_dense().float())) ** 2 for n in names) ** 0.5
        )

    return not distance(again) > _REPEATS_TO * distance(first)
