"""The baselines of the table benchmark. Each picks on the whole validation set."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from benchmarks.table_task import Losses, Penalty, Task

_STRENGTHS = (1e-5, *(10 ** (half / 2) for half in range(-8, -1)))
_LASSO_STRENGTHS = tuple(10 ** (half / 2) for half in range(-7, -2))
BEST_SINGLE = "Best single strength"


class Row(NamedTuple):
    test_loss: float
    fits: int
    seconds: float


def _l2(strengths: Sequence[float], lasso: float = 0.0) -> Penalty:
    def penalty(matrices: Sequence[Tensor]) -> Tensor:
        terms = [strength / 2 * matrix.square().sum() for strength, matrix in zip(strengths, matrices)]
        return torch.stack(terms + ([lasso * matrices[0].norm(dim=0).sum()] if lasso else [])).sum()

    return penalty


def plain(task: Task) -> dict[str, Row]:
    started = time.perf_counter()
    return {"Plain fit": Row(task.fit(task.model()).test, 1, time.perf_counter() - started)}


def grids(task: Task) -> dict[str, Row]:
    started = time.perf_counter()
    by_strength = {strength: task.fit(task.model(_l2([strength] * 3))) for strength in _STRENGTHS}
    best, count = min(by_strength, key=by_strength.__getitem__), len(by_strength)
    each = (time.perf_counter() - started) / count
    refit = task.fit(task.model(_l2([best] * 3)), pooled=True)
    lassos = [task.fit(task.model(_l2([best] * 3, lasso))) for lasso in _LASSO_STRENGTHS]
    found = {
        "One strength of 1e-3": (by_strength[1e-3], 1),
        BEST_SINGLE: (by_strength[best], count),
        "The same, refit with the validation rows": (refit, count + 1),
        "One group-lasso strength on the inputs": (min(by_strength[best], *lassos), count + len(lassos)),
    }
    return {name: Row(losses.test, fits, fits * each) for name, (losses, fits) in found.items()}


class _Pruning(Callback):
    """What Optuna's own Lightning callback does."""

    def __init__(self, trial: Any) -> None:
        self._trial, self.pruned = trial, False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trial.report(float(trainer.callback_metrics["val_loss"]), trainer.current_epoch)
        self.pruned = trainer.should_stop = self._trial.should_prune()


def optuna_search(task: Task, *, pruning: bool) -> dict[str, Row]:
    """Optuna's default sampler and, with `pruning`, its default pruner, over logarithmic ranges."""
    import optuna

    def objective(trial: optuna.Trial) -> float:
        strengths = [trial.suggest_float(f"layer {layer}", 1e-5, 1.0, log=True) for layer in range(3)]
        model, watch = task.model(_l2(strengths), trial.suggest_float("rate", 1e-3, 1e-1, log=True)), _Pruning(trial)
        losses = task.fit(model, watch, validates=True) if pruning else task.fit(model)
        if watch.pruned:
            raise optuna.TrialPruned
        finished.append(losses)
        return losses.val

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    finished: list[Losses] = []
    rows, started = {}, time.perf_counter()
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=task.seed))
    for trials in (30, 100):
        study.optimize(objective, trials - len(study.trials))
        name = f"Optuna, {trials} trials{', pruned' if pruning else ''}"
        rows[name] = Row(min(finished).test, trials, time.perf_counter() - started)
    return rows
