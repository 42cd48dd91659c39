"""Test loss over that of Optuna's best of 20 trials, on what people sweep: the rate, dropout and other numbers.

This library's finished runs are kept in the output folder and not repeated.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

import torch

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.sweep_models import ConstantRate
from benchmarks.sweep_picture import draw
from benchmarks.sweep_rivals import lightgbm, prodigy
from benchmarks.sweep_tasks import DIGIT_TASKS, SweepTask, sweep_task
from benchmarks.table_data import SECOND_SET, TABLES
from benchmarks.table_task import Losses
from lightning_drmad import L2, Attribute, DrMAD, DropoutRate, LearningRate, MetaTrainer, Online

SETS = {"tables": TABLES, "second": SECOND_SET, "digits": DIGIT_TASKS}
_SGD: dict[str, Any] = {"optimizer": partial(torch.optim.SGD, momentum=0.9), "lr": 0.1, "weight_decay": 1e-4}


def optuna_trials(task: SweepTask, count: int) -> list[Losses]:
    """The losses of each trial of Optuna's default sampler. The first trial is the default setting."""
    import optuna

    def objective(trial: optuna.Trial) -> float:
        numbers: dict[str, Any] = {
            name: trial.suggest_float(name, x.low, x.high, log=x.log) for name, x in task.searched.items()
        }
        trials.append(task.bare_fit(task.model(**numbers)))
        return trials[-1].val

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    trials: list[Losses] = []
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=task.seed))
    study.enqueue_trial({name: each.default for name, each in task.searched.items()})
    study.optimize(objective, count)
    return trials


def best_of(count: int, name: str, seed: int) -> float:
    """The test loss of the trial that is best on validation data, among Optuna's first `count`."""
    return min(_trials(20 if count <= 20 else 100, name, seed)[:count])[1]


@cache
def _trials(count: int, name: str, seed: int) -> list[Losses]:
    key, measure = f"{name}, seed {seed}", lambda: optuna_trials(sweep_task(name, seed), count)
    return stored(FOLDER / f"sweep_optuna_{count}.json", key, measure)


def declared(task: SweepTask) -> dict[str, Any]:
    floats = {
        name: Attribute(f"hparams.{name}", bounds=(0, 0.5 if name == "smoothing" else None)) for name in task.floats
    }
    return {"lr": LearningRate(), "dropout": DropoutRate(), "l2": L2(), **floats}


def plain(task: SweepTask, **numbers: Any) -> float:
    return task.fit(task.model(**numbers)).test


def online(task: SweepTask, **numbers: Any) -> float:
    return task.fit(task.model(**numbers), Online(declared(task) if task.floats else None)).test


def meta_trainer(task: SweepTask) -> float:
    model = task.model()
    MetaTrainer(task.trainer, DrMAD(declared(task)), steps=17, progress=False).fit(model, *task.loaders())
    return task.losses(model).test


METHODS: dict[str, Callable[[SweepTask], float]] = {
    "plain": plain,
    "online": online,
    "online_low": partial(online, lr=1e-4),
    "online_high": partial(online, lr=3e-2),
    "rate_alone": lambda task: task.fit(task.model(), Online({"lr": LearningRate()})).test,
    "plain_constant": lambda task: plain(replace(task, kind=ConstantRate)),
    "online_constant": lambda task: online(replace(task, kind=ConstantRate)),
    "plain_sgd": partial(plain, **_SGD),
    "online_sgd": partial(online, **_SGD),
    "meta": meta_trainer,
    "prodigy": prodigy,
    "lightgbm": lightgbm,
}
_RIVALS = ("prodigy", "lightgbm")
#: For each set, its title, the most trials that Optuna gets, and the methods that are run on it.
_PLANS = {
    "tables": ("First eight tables", 100, list(METHODS)),
    "second": (
        "Second eight tables",
        20,
        ["plain", "online", "rate_alone", "plain_constant", "online_constant", *_RIVALS],
    ),
    "digits": ("Digits", 20, ["plain", "online", "plain_sgd", "online_sgd", "prodigy"]),
}


def _timed(method: str, name: str, seed: int) -> tuple[float, float]:
    task = sweep_task(name, seed)
    started = time.process_time()
    return METHODS[method](task), time.process_time() - started


def _compare(which: str, options: argparse.Namespace) -> tuple[list[float], dict[str, float]]:
    """Print one set's table. Return Optuna's score after each trial, and each method's."""
    (title, trials, methods), tasks = _PLANS[which], SETS[which]

    def run(method: str, name: str, seed: int) -> tuple[float, float]:
        path = FOLDER / f"sweep_{method}.json" if method in _RIVALS else options.output / f"{method}.json"
        return stored(path, f"{name}, seed {seed}", partial(_timed, method, name, seed))

    def by_task(loss: Callable[[str, int], float]) -> list[float]:
        return [geometric_mean(loss(name, s) / best_of(20, name, s) for s in options.seeds) for name in tasks]

    optuna = [by_task(partial(best_of, count)) for count in range(1, trials + 1)]
    rows = {f"Optuna, {count} trials": (optuna[count - 1], "") for count in sorted({5, 10, trials})}
    for method in (method for method in methods if method in options.methods):
        losses, seconds = {}, []
        for name, seed in product(tasks, options.seeds):
            losses[name, seed], taken = run(method, name, seed)
            seconds.append(taken)
        rows[method] = by_task(lambda *key, found=losses: found[key]), f"{fmean(seconds):.2f}"
    cells = [
        [label, taken, *(f"{x:.3f}" for x in (geometric_mean(each), *each))] for label, (each, taken) in rows.items()
    ]
    print(table([title, "Seconds", "Score", *tasks], cells), end="\n\n", flush=True)
    return list(map(geometric_mean, optuna)), {label: geometric_mean(each) for label, (each, _) in rows.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("outputs/sweep"))
    options = parser.parse_args()
    prepare(threads=1)
    warnings.simplefilter("ignore")
    scores = {_PLANS[which][0]: _compare(which, options) for which in options.sets}
    draw(scores, options.output / "sweep.png")


if __name__ == "__main__":
    main()
