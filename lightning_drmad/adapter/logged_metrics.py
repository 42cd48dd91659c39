"""Keeps what Lightning's own validation last logged, to save running it again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import after_validation


class LoggedMetrics:
    """`last` has the metrics by name, and `step` the step of that validation. `then` is called after each."""

    def __init__(self, fit: Fit, then: Callable[[], None] = lambda: None) -> None:
        self._fit, self._then = fit, then
        self.step: int | None = None
        self.last: dict[str, float] = {}
        after_validation(fit, self._note)

    def _note(self, by_loader: list[Mapping[str, Any]]) -> None:
        if not self._fit.trainer.sanity_checking:
            self.last = as_numbers({name: x for metrics in by_loader for name, x in metrics.items()})
            self.step = self._fit.trainer.global_step
            self._then()


def as_numbers(metrics: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in metrics.items()}
