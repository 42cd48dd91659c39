"""The rivals on tables and digits: a sweep, an optimizer that needs no rate, and boosted trees."""

from __future__ import annotations

from contextlib import redirect_stdout
from typing import Any

import torch
from torch.nn import functional as F

from benchmarks.cases import Figures
from benchmarks.sweep_tasks import Losses, sweep_task

_LEAVES, _MOST_TREES, _PATIENCE = (7, 31, 127), 2000, 50


def optuna_trials(name: str, count: int, seed: int) -> list[Losses]:
    """The losses of each trial of Optuna's default sampler. The first trial is the default setting."""
    import optuna

    task = sweep_task(name, seed)
    trials: list[Losses] = []

    def objective(trial: optuna.Trial) -> float:
        numbers: dict[str, Any] = {
            number: trial.suggest_float(number, x.low, x.high, log=x.log) for number, x in task.searched.items()
        }
        trials.append(task.bare_fit(task.model(**numbers)))
        return trials[-1].val

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial({number: each.default for number, each in task.searched.items()})
    study.optimize(objective, count)
    return trials


def prodigy(name: str, seed: int) -> Figures:
    """One fit by Prodigy (Mishchenko and Defazio, 2023), with the model's other defaults."""
    from prodigyopt import Prodigy

    task = sweep_task(name, seed)
    with redirect_stdout(None):  # it announces its weight decay
        losses = task.bare_fit(task.model(Prodigy, lr=1.0))
    return Figures(test=losses.test, val=losses.val)


def lightgbm(name: str, seed: int) -> Figures:
    """The best of three sizes of tree on validation data, each stopped early."""
    import lightgbm as lgb

    task = sweep_task(name, seed)
    (x, y), val, test = task.parts
    classes = 1 if y.is_floating_point() else max(int(part[1].max()) for part in task.parts) + 1
    goal = {"objective": "l2"} if classes == 1 else {"objective": "multiclass", "num_class": classes}

    def loss(trees: lgb.Booster, part: tuple[torch.Tensor, ...]) -> float:
        found = torch.tensor(trees.predict(part[0].numpy()))
        return float(F.mse_loss(found, part[1].double()) if classes == 1 else F.nll_loss(found.log(), part[1]))

    def fitted(leaves: int) -> lgb.Booster:
        settings = goal | {"num_leaves": leaves, "learning_rate": 0.05, "num_threads": 1, "verbose": -1}
        train, check = lgb.Dataset(x.numpy(), y.numpy()), lgb.Dataset(val[0].numpy(), val[1].numpy())
        return lgb.train(
            settings, train, _MOST_TREES, [check], callbacks=[lgb.early_stopping(_PATIENCE, verbose=False)]
        )

    best = min(map(fitted, _LEAVES), key=lambda trees: loss(trees, val))
    return Figures(test=loss(best, test), val=loss(best, val))
