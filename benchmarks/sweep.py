"""Test loss over that of Optuna's best of 20 trials, on what people sweep: the rate, dropout and other numbers.

This library's finished runs are kept in the output folder and not repeated.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.sweep_tasks import DIGIT_TASKS, SweepTask, sweep_task
from benchmarks.table_data import SECOND_SET, TABLES
from benchmarks.table_task import Losses
from lightning_drmad import L2, Attribute, DrMAD, DropoutRate, LearningRate, MetaTrainer, Online

SETS = {"tables": TABLES, "second": SECOND_SET, "digits": DIGIT_TASKS}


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
    run = 20 if count <= 20 else 100
    key, measure = f"{name}, seed {seed}", lambda: optuna_trials(sweep_task(name, seed), run)
    return min(stored(FOLDER / f"sweep_optuna_{run}.json", key, measure)[:count])[1]


def declared(task: SweepTask) -> dict[str, Any]:
    floats = {
        name: Attribute(f"hparams.{name}", bounds=(0, 0.5 if name == "smoothing" else None)) for name in task.floats
    }
    return {"lr": LearningRate(), "dropout": DropoutRate(), "l2": L2(), **floats}


def online(task: SweepTask, **numbers: Any) -> float:
    return task.fit(task.model(**numbers), Online(declared(task) if task.floats else None)).test


def meta_trainer(task: SweepTask) -> float:
    model = task.model()
    MetaTrainer(task.trainer, DrMAD(declared(task)), steps=17, progress=False).fit(model, *task.loaders())
    return task.losses(model).test


METHODS: dict[str, Callable[[SweepTask], float]] = {
    "plain": lambda task: task.fit(task.model()).test,
    "online": online,
    "online_low": partial(online, lr=1e-4),
    "online_high": partial(online, lr=3e-2),
    "meta": meta_trainer,
}


def _timed(method: str, name: str, seed: int) -> tuple[float, float]:
    task = sweep_task(name, seed)
    started = time.process_time()
    return METHODS[method](task), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=SETS, default="tables")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS)[:-1])
    parser.add_argument("--trials", type=int, choices=(20, 100), default=20, help="of the Optuna run to compare with")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("outputs/sweep"))
    options = parser.parse_args()
    prepare(threads=1)
    warnings.simplefilter("ignore")
    scores: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    seconds: dict[str, list[float]] = defaultdict(list)
    for name in SETS[options.set]:
        for seed in options.seeds:
            unit = best_of(options.trials, name, seed)
            for count in (5, 10):
                scores[f"Optuna, {count} trials"][name].append(best_of(count, name, seed) / unit)
            for method in options.methods:
                path, key = options.output / f"{method}.json", f"{name}, seed {seed}"
                loss, taken = stored(path, key, partial(_timed, method, name, seed))
                scores[method][name].append(loss / unit)
                seconds[method].append(taken)
    rows = []
    for method, by_task in scores.items():
        means = [geometric_mean(ratios) for ratios in by_task.values()]
        taken = f"{fmean(seconds[method]):.1f}" if method in seconds else ""
        rows.append([method, taken, f"{geometric_mean(means):.3f}", *(f"{mean:.2f}" for mean in means)])
    print(table(["Method", "Seconds", "Score", *SETS[options.set]], rows))


if __name__ == "__main__":
    main()
