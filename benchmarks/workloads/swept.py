"""The swept settings: the best on validation data of 20 Optuna trials on seed 0, the first of them customary.

stored/swept.json holds every trial. Delete a workload's line there to search again.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.baselines import FOLDER, stored
from benchmarks.workloads.base import Settings, Workload
from benchmarks.workloads.protocol import Training

_TRIALS = 20


def swept_settings(workload: type[Workload], folder: Path) -> Settings:
    found = stored(FOLDER / "swept.json", workload.__name__, partial(search, workload, folder))
    return replace(workload.customary, **found["settings"])


def search(workload: type[Workload], folder: Path) -> dict[str, Any]:
    """The best rate, weight decay and dropout, and each trial's figures."""
    import optuna

    customary = workload.customary
    trials = []

    def objective(trial: optuna.Trial) -> float:
        numbers: dict[str, Any] = {
            "lr": trial.suggest_float("lr", customary.lr / 30, customary.lr * 100, log=True),
            "decay": trial.suggest_float("decay", customary.decay / 100, min(customary.decay * 100, 3), log=True),
            "dropout": trial.suggest_float("dropout", 0, 0.7),
        }
        if second := customary.second_lr:
            numbers["second_lr"] = trial.suggest_float("second_lr", second / 30, second * 100, log=True)
        figures = Training(workload, folder, replace(customary, **numbers)).fit(0).known()
        trials.append(numbers | {name: round(figures[name], 5) for name in ("val", "test", "error")})
        return figures["val"]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    names = "lr", "decay", "dropout", *["second_lr"] * bool(customary.second_lr)
    study.enqueue_trial({name: getattr(customary, name) for name in names})
    study.optimize(objective, _TRIALS)
    return {"settings": study.best_params, "trials": trials}
