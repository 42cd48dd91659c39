"""`Online({"l2": L2()})` on the tables, scored by the best single strength."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from benchmarks import table_searches
from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Figures, Method, timed
from benchmarks.table_data import SETS
from benchmarks.table_task import table_task
from lightning_drmad import L2, DrMAD, MetaTrainer, Online

_BEST_SINGLE = "best-single"


def penalties(_: Path) -> list[Case]:
    return [_case(table, start) for start, names in SETS.items() for table in names]


def _case(table: str, start: str) -> Case:
    def baseline(name: str, measure: Method, costly: bool = True) -> tuple[str, Baseline]:
        return name, Baseline(FOLDER / "penalties.json", f"{table}, {name}", measure, costly)

    fit = partial(_fit, table)
    baselines = [
        baseline(PLAIN, fit, costly=False),
        baseline(_BEST_SINGLE, partial(table_searches.best_single, table), costly=False),
        baseline("best-single-refit", partial(table_searches.best_single_refit, table)),
        baseline("group-lasso", partial(table_searches.group_lasso, table)),
        baseline("optuna-30", partial(table_searches.optuna_search, table, 30)),
        baseline("optuna-100", partial(table_searches.optuna_search, table, 100)),
    ]
    methods: dict[str, Method] = {
        ONLINE: partial(_online, table),
        "online-twice": partial(_online_twice, table),
        "online-from-low": partial(_online, table, init=1e-5),
        "online-from-high": partial(_online, table, init=0.1),
        "meta": partial(_meta_trainer, table),
        "meta-refit": partial(_meta_trainer, table, resplit=True, refit=True),
    }
    return Case(table, start, fit, dict(baselines), methods, _BEST_SINGLE)


def _fit(table: str, seed: int, *callbacks: Callback) -> Figures:
    task = table_task(table, seed)
    return task.fit(task.model(), *callbacks)


def _online(table: str, seed: int, init: float | None = None) -> Figures:
    return _fit(table, seed, Online({"l2": L2(init=init)}))


def _online_twice(table: str, seed: int) -> Figures:
    """The second of two fits, which starts from the values of the first."""
    online = Online({"l2": L2()})
    _fit(table, seed, online)
    return _fit(table, seed, Online({"l2": L2()}, values=online.values))


def _meta_trainer(table: str, seed: int, **options: Any) -> Figures:
    task = table_task(table, seed)
    model = task.model()
    tuner = MetaTrainer(task.trainer, DrMAD({"l2": L2()}), progress=False)
    return task.figures(model, timed(tuner.fit, model, *task.loaders(), **options))
