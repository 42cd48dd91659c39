"""`Online` on what people sweep: the rate, dropout and other numbers of small nets, on tables and digits.

Optuna's best trials, Prodigy and LightGBM are shown where they are stored. `--over optuna-20` scores by the sweep.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Figures, Method, Search, timed
from benchmarks.sweep_rivals import lightgbm, optuna_trials, prodigy
from benchmarks.sweep_tasks import DIGIT_TASKS, SweepTask, sweep_task
from benchmarks.table_data import SETS
from lightning_drmad import L2, Attribute, DrMAD, DropoutRate, LearningRate, MetaTrainer, Online

_META_STEPS = 17  # which makes 20 fits


def tables(_: Path) -> list[Case]:
    """`Online()`, with nothing declared."""
    return [_case(table, start, FOLDER / "tables.json") for start, names in SETS.items() for table in names]


def digits(_: Path) -> list[Case]:
    """`Online`, with the numbers of the augmentation or the loss declared too."""
    return [_case(name, "customary", FOLDER / "digits.json") for name in DIGIT_TASKS]


def _case(name: str, start: str, path: Path) -> Case:
    fit = partial(_fit, name)
    baselines = {
        PLAIN: Baseline(path, f"{name}, {PLAIN}", fit),
        "optuna-10": _search(name, 10, 20),
        "optuna-20": _search(name, 20, 20),
        "optuna-100": _search(name, 100, 100),
        "prodigy": Baseline(path, f"{name}, prodigy", partial(prodigy, name), costly=True),
    }
    if name not in DIGIT_TASKS:
        baselines["lightgbm"] = Baseline(path, f"{name}, lightgbm", partial(lightgbm, name), costly=True)
    methods: dict[str, Method] = {
        ONLINE: partial(_online, name),
        "online-from-low": partial(_online, name, lr=1e-4),
        "online-from-high": partial(_online, name, lr=3e-2),
        "rate-alone": partial(_rate_alone, name),
        "meta": partial(_meta_trainer, name),
    }
    return Case(name, start, fit, baselines, methods)


def _search(name: str, trials: int, of: int) -> Search:
    measure = partial(optuna_trials, name, of)
    return Search(FOLDER / f"sweep_optuna_{of}.json", name, measure, costly=True, trials=trials)


def _fit(name: str, seed: int, *callbacks: Callback, **numbers: Any) -> Figures:
    task = sweep_task(name, seed)
    return task.fit(task.model(**numbers), *callbacks)


def _declared(task: SweepTask) -> dict[str, Any]:
    floats = {
        name: Attribute(f"hparams.{name}", bounds=(0, 0.5 if name == "smoothing" else None)) for name in task.floats
    }
    return {"lr": LearningRate(), "dropout": DropoutRate(), "l2": L2(), **floats}


def _online(name: str, seed: int, **numbers: Any) -> Figures:
    task = sweep_task(name, seed)
    return task.fit(task.model(**numbers), Online(_declared(task) if task.floats else None))


def _rate_alone(name: str, seed: int) -> Figures:
    return _fit(name, seed, Online({"lr": LearningRate()}))


def _meta_trainer(name: str, seed: int) -> Figures:
    task = sweep_task(name, seed)
    model = task.model()
    tuner = MetaTrainer(task.trainer, DrMAD(_declared(task)), steps=_META_STEPS, progress=False)
    return task.figures(model, timed(tuner.fit, model, *task.loaders()))
