"""The history of one `Online` fit."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.loggers import say
from lightning_drmad.base.errors import DeviceFault, DrMADWarning, RanksApart
from lightning_drmad.base.tensors import on_cpu
from lightning_drmad.kinds.effects import Effects
from lightning_drmad.kinds.kind import switched_on
from lightning_drmad.objective.monitor import Goal
from lightning_drmad.online.advice import about_a_failure
from lightning_drmad.online.announce import what_changed, what_was_found
from lightning_drmad.online.events import Event
from lightning_drmad.report.changes import about_examples, about_the_weights
from lightning_drmad.report.logs import Logs
from lightning_drmad.report.result import Result, device_measures, history_entry, kinds_of, level_of


class UpdateLog:
    """Keeps the history of the updates. If `reports` is set, rank 0 also logs each entry and issues its warnings."""

    def __init__(self, fit: Fit, history: list[dict[str, Any]] | None, *, reports: bool) -> None:
        self._fit, self._trainer, self._reports = fit, fit.trainer, reports and fit.ranks.rank == 0
        self.history = list(history or ())
        self._logs = [Logs(logger, self.history) for logger in fit.trainer.loggers if self._reports]
        self._last_entry_at = time.perf_counter()

    def follow(self, effects: Effects, applied: Callable[[], dict[str, float]]) -> None:
        """Take the values of later entries from `effects`.

        `applied` gives the settings that are known from the optimizer's own steps.
        """
        self._effects, self._applied = effects, applied

    def announce(self, source_of_gradients: str) -> None:
        """Say what is tuned, and by what if that is not the monitor."""
        if self._reports and (self._effects.settings() or source_of_gradients):
            say(self._trainer, f"{what_was_found(self._effects)} {source_of_gradients}".strip())

    def add_entry(
        self,
        event: Event,
        measures: dict[str, Any],
        started: float,
        gradients: Mapping[str, Tensor] | None = None,
        *,
        quietly: bool = False,
    ) -> None:
        """Append an entry to the history, log it, and issue those of its warnings that are new.

        `started` is the `time.perf_counter()` at which training was paused for this entry.
        """
        now, step, values = time.perf_counter(), self._fit.step, on_cpu(self._effects.values)
        levels = {key: level_of(value) for key, value in values.items()}
        measures = measures | {"event": event.value, "training_steps": step, "reverse_seconds": now - started}
        measures |= {"levels": levels}
        if event in (Event.START, Event.END):
            measures |= self._moved(values)
        measures |= device_measures(self._fit.device) | {"settings": self._effects.settings() | self._applied()}
        entry = history_entry(len(self.history), values, measures, now - self._last_entry_at)
        issued = {warning for earlier in self.history for warning in earlier["warnings"]}
        self.history.append(entry)
        self._last_entry_at = now
        for logs in self._logs:
            logs.step_done(entry, values, on_cpu(gradients or {}), at=self._trainer.global_step)
        for warning in entry["warnings"]:
            if self._reports and not quietly and warning not in issued:
                warnings.warn(warning, DrMADWarning, stacklevel=1)

    def _moved(self, values: Mapping[str, Tensor]) -> dict[str, Any]:
        """The sum of each tensor at the start; at the end, the count of the values that have moved since."""
        sums = {key: float(value.double().sum()) for key, value in values.items()}
        if not self.history or (first := self.history[0].get("sums")) is None:
            return {"sums": sums}
        return {"moved": sum(int(switched_on(x).sum()) for key, x in values.items() if sums[key] != first.get(key))}

    def add_failure(self, event: Event, error: Exception, started: float) -> None:
        """Record a failure that training goes on after. One that it cannot is raised."""
        if isinstance(error, RanksApart | DeviceFault):
            raise error
        self.add_entry(event, {"diverged": True, "warnings": [about_a_failure(event, error)]}, started)

    def result(self, goal: Goal) -> Result:
        """Build the fit's `Result`, hand its values to the loggers, and say what has changed."""
        history, values, kinds = self.history, on_cpu(self._effects.values), kinds_of(self._effects.declared)
        result = Result(
            values, list(history), len(history) - 1, kinds, online=True, mode=goal.mode, monitor=goal.monitor
        )
        result = replace(result, metrics=history[-1].get("metrics", {}))
        for logs in self._logs:
            logs.keep_values(result)
        if self._reports and result.settings:
            say(self._trainer, what_changed(history[0].get("settings", {}), result.settings))
        if self._reports and (sentence := about_the_weights(result)):
            say(self._trainer, sentence)
        for name in self._effects.declared.on_single_examples if self._reports else ():
            say(self._trainer, f"{about_examples(result, name)} `result.examples()` lists them.")
        return result
