"""The searches for a table's penalties that `Online` is compared with. Each picks on the whole validation set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from benchmarks.cases import Figures, best_on_validation
from benchmarks.table_task import Penalty, table_task

_STRENGTHS = (1e-5, *(10 ** (half / 2) for half in range(-8, -1)))
_LASSO_STRENGTHS = tuple(10 ** (half / 2) for half in range(-7, -2))
_LAYERS = 3


def _l2(strengths: Sequence[float], lasso: float = 0.0) -> Penalty:
    def penalty(matrices: Sequence[Tensor]) -> Tensor:
        terms = [strength / 2 * matrix.square().sum() for strength, matrix in zip(strengths, matrices)]
        return torch.stack(terms + ([lasso * matrices[0].norm(dim=0).sum()] if lasso else [])).sum()

    return penalty


@cache
def _best_strength(table: str, seed: int) -> tuple[float, Figures]:
    task = table_task(table, seed)
    return best_on_validation({strength: task.fit(task.model(_l2([strength] * _LAYERS))) for strength in _STRENGTHS})


def best_single(table: str, seed: int) -> Figures:
    """The best of eight strengths, each shared by all layers."""
    return _best_strength(table, seed)[1]


def best_single_refit(table: str, seed: int) -> Figures:
    """That strength, trained once more with the validation rows added."""
    task = table_task(table, seed)
    strength, _ = _best_strength(table, seed)
    return replace(task.fit(task.model(_l2([strength] * _LAYERS)), pooled=True), val=None)


def group_lasso(table: str, seed: int) -> Figures:
    """That strength, and the best of five for a group lasso on the inputs, or none."""
    task = table_task(table, seed)
    strength, without = _best_strength(table, seed)
    fits = {lasso: task.fit(task.model(_l2([strength] * _LAYERS, lasso))) for lasso in _LASSO_STRENGTHS}
    return best_on_validation({0.0: without} | fits)[1]


def optuna_search(table: str, trials: int, seed: int) -> Figures:
    """Optuna's default sampler, over each layer's strength and the rate."""
    import optuna

    task = table_task(table, seed)
    fits: dict[int, Figures] = {}

    def objective(trial: optuna.Trial) -> float:
        strengths = [trial.suggest_float(f"layer {layer}", 1e-5, 1.0, log=True) for layer in range(_LAYERS)]
        fits[trial.number] = task.fit(task.model(_l2(strengths), trial.suggest_float("rate", 1e-3, 1e-1, log=True)))
        return fits[trial.number].known()["val"]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective, trials)
    return best_on_validation(fits)[1]
