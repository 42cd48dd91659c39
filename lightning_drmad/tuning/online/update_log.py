"""The history of one fit's updates, which also goes to the Trainer's loggers."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.errors import DrMADWarning
from lightning_drmad.hyperparameters.kind import Hyperparameter
from lightning_drmad.reporting.logs import Logs
from lightning_drmad.reporting.result import Result, device_measures, history_entry, kinds_of, on_cpu


class UpdateLog:
    def __init__(self, fit: Fit, history: list[dict[str, Any]] | None, *, reports: bool) -> None:
        self._trainer, self._leading = fit.trainer, reports and fit.ranks.rank == 0
        self._device = fit.device
        self.history = list(history or ())
        self._logs = [Logs(logger, self.history) for logger in fit.trainer.loggers if self._leading]
        self._noted_at = time.perf_counter()

    def note(
        self, values: Mapping[str, Tensor], gradients: Mapping[str, Tensor], measures: dict[str, Any], started: float
    ) -> None:
        """`started` is when training was paused for this entry."""
        now, step, values = time.perf_counter(), self._trainer.global_step, on_cpu(values)
        levels = {key: float(value.mean()) for key, value in values.items()}
        measures = measures | {"training_steps": step, "reverse_seconds": now - started, "levels": levels}
        measures |= device_measures(self._device)
        entry = history_entry(len(self.history), values, measures, now - self._noted_at)
        said = {warning for earlier in self.history for warning in earlier["warnings"]}
        self.history.append(entry)
        self._noted_at = now
        for logs in self._logs:
            logs.step_done(entry, values, on_cpu(gradients), at=step)
        for warning in entry["warnings"]:
            if self._leading and warning not in said:
                warnings.warn(warning, DrMADWarning, stacklevel=1)

    def result(self, values: Mapping[str, Tensor], declared: Mapping[str, Hyperparameter], mode: str) -> Result:
        history = self.history
        result = Result(on_cpu(values), list(history), len(history) - 1, kinds_of(declared), online=True, mode=mode)
        for logs in self._logs:
            logs.keep_values(result)
        return result
