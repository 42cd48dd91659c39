"""A weight for each of three sites, one of which has shuffled labels: one fit, beside Optuna's best of 20 mixtures.

`--data` is the folder that `benchmarks.text_data` describes.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor
from torch.nn import functional as F

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.sweep_models import Batch, SweptModel
from benchmarks.text_data import SITES, sentiment, spoiled_site
from benchmarks.wrong_labels import RATE, Task
from lightning_drmad import ExampleWeights, Online


class _Mixture(SweptModel):
    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return (batch[2] * F.cross_entropy(self.net(batch[0]), batch[1], reduction="none")).mean()


def _mixed(task: Task, shares: list[float]) -> tuple[float, float]:
    """The validation and test loss of a fit in which each site has its share of the weight."""
    weights = torch.tensor([shares[SITES.index(site)] for site in task.data.sources or ()])
    sweep = task.on((*task.data.train, weights / weights.mean()), _Mixture)  # type: ignore[arg-type]
    return sweep.bare_fit(sweep.model(lr=RATE))


def _optuna(task: Task) -> float:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        trials.append(_mixed(task, [trial.suggest_float(site, 0, 1) for site in SITES]))
        return trials[-1][0]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    trials: list[tuple[float, float]] = []
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=task.seed))
    study.enqueue_trial(dict.fromkeys(SITES, 1.0))
    study.optimize(objective, 20)
    return min(trials)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    prepare(threads=1)
    warnings.simplefilter("ignore")
    rows, ratios = [], []
    for seed in options.seeds:
        task = Task(sentiment(options.data, seed), 32, 300, seed)
        online, sweep = Online({"site": ExampleWeights(groups=task.data.sources)}), task.on(task.data.train)
        searched = stored(FOLDER / "sources.json", f"seed {seed}", partial(_optuna, task))
        losses = _mixed(task, [1.0] * len(SITES))[1], searched, sweep.fit(sweep.model(lr=RATE), online).test
        rows.append([spoiled_site(seed), *(f"{x:.3f}" for x in (*losses, *online.result.settings.values()))])
        ratios.append(losses[2] / searched)
    print(table(["Shuffled site", "Plain fit", "Optuna", "`Online`", *(f"Weight of {site}" for site in SITES)], rows))
    print(f"Online over Optuna: {fmean(ratios):.3f}")


if __name__ == "__main__":
    main()
