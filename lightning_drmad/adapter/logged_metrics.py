"""Keeps what Lightning's own validation last logged, to save running it again."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import after_validation


class LoggedMetrics:
    """`last` has the metrics by name, and `step` the step of that validation. `then` is called after each."""

    def __init__(self, fit: Fit, then: Callable[[], None] = lambda: None) -> None:
        self._fit, self._then = fit, then
        self.step: int | None = None
        self.last: dict[str, float] = {}
        #: Whether hooks log any of them, and not only the step.
        self.comes_from_hooks = False
        after_validation(fit, self._note)

    def _note(self) -> None:
        trainer = self._fit.trainer
        if not trainer.sanity_checking:
            self.last, self.step = logged_by_validation(trainer), trainer.global_step
            self.comes_from_hooks = any(entry.fx != "validation_step" for entry in _entries(trainer))
            self._then()


def _entries(trainer: Any) -> list[Any]:
    return [result.meta for result in trainer.fit_loop.epoch_loop.val_loop._results.values()]


def logged_by_validation(trainer: Any) -> dict[str, float]:
    """Those of the Trainer's `callback_metrics` that its validation loop has logged."""
    names = {entry.name + ending for entry in _entries(trainer) for ending in ("", "_epoch")}
    metrics = trainer.callback_metrics.items()
    return {name: float(value) for name, value in metrics if name.partition("/dataloader_idx_")[0] in names}
