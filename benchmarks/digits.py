"""Test loss and error of the tuners on the digit tasks, beside the plain fit and the best single strength."""

from __future__ import annotations

import argparse
import copy
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import NamedTuple

import torch
from lightning_drmad.recipes.classifiers import Classifier
from lightning_drmad.recipes.digits import Digits
from torch import nn
from torch.utils.data import Subset

from benchmarks import ours
from benchmarks.digit_workloads import WORKLOADS, Workload, part
from benchmarks.markdown import mean_and_deviation, table
from benchmarks.measure import prepare
from lightning_drmad import L2, DrMAD, MetaTrainer, Online

TASKS = {name: WORKLOADS[name] for name in ("noisy", "mlp", "cnn", "transformer")}
TASKS["mlp_adam"] = replace(WORKLOADS["mlp"], adam=True, lr=1e-3)
_STRENGTHS = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
_BEST_SINGLE = "Best single strength"


class Scores(NamedTuple):
    val_loss: float
    test_loss: float
    test_error: float


@torch.no_grad()
def _scores(net: nn.Module, data: Digits) -> Scores:
    (x, y), (test_x, test_y) = part(data, "val"), part(data, "test")
    logits, loss = net.eval()(test_x), nn.functional.cross_entropy
    return Scores(
        float(loss(net(x), y)), float(loss(logits, test_y)), float((logits.argmax(1) != test_y).float().mean())
    )


def _plain(workload: Workload, data: Digits, seed: int) -> Iterator[tuple[str, Scores]]:
    net = workload.net(seed)
    ours.trainer(workload).fit(Classifier(net, 10, workload.optimizer()), data)
    yield "Plain fit", _scores(net, data)


def _baselines(workload: Workload, data: Digits, seed: int) -> Iterator[tuple[str, Scores]]:
    def trained(strength: float, rows: Digits) -> Scores:
        net = workload.net(seed)
        ours.train(workload, net, rows, replace(workload, log_strength=math.log(strength)).log_strengths(net))
        return _scores(net, data)

    scores, best = min((trained(strength, data), strength) for strength in _STRENGTHS)
    yield _BEST_SINGLE, scores
    pooled = copy.copy(data)
    pooled.train = Subset(data.train.dataset, range(len(data.train) + len(data.val)))
    yield "The same, refit with the validation rows", trained(best, pooled)


def _online(workload: Workload, data: Digits, seed: int) -> Iterator[tuple[str, Scores]]:
    online = Online({"l2": L2()}, monitor="val/loss")
    for label in ("`Online`, 1 fit", "`Online`, 2 fits"):
        net = workload.net(seed)
        ours.trainer(workload, online).fit(Classifier(net, 10, workload.optimizer()), data)
        yield label, _scores(net, data)


def _meta_trainer(workload: Workload, data: Digits, seed: int) -> Iterator[tuple[str, Scores]]:
    with TemporaryDirectory() as folder:  # the refit resumes the finished tuning
        for label, refit in (("`MetaTrainer`", False), ("`MetaTrainer`, `refit`", True)):
            net, drmad = workload.net(seed), DrMAD({"l2": L2()}, monitor="val/loss")
            tuner = MetaTrainer(lambda: ours.trainer(workload), drmad, state_path=f"{folder}/state.pt", progress=False)
            tuner.fit(Classifier(net, 10, workload.optimizer()), data, refit=refit)
            yield label, _scores(net, data)


METHODS = {"plain": _plain, "baselines": _baselines, "online": _online, "meta": _meta_trainer}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data/mnist", help="the folder of the MNIST files")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["plain", "baselines", "online"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    prepare(threads=1)
    for name in options.tasks:
        found: dict[str, list[Scores]] = defaultdict(list)
        for seed in options.seeds:
            data = TASKS[name].data(None if name == "noisy" else options.data, seed)
            for method in options.methods:
                for label, scores in METHODS[method](TASKS[name], data, seed):
                    found[label].append(scores)
        rows = [
            [
                label,
                mean_and_deviation([each.test_loss for each in runs]),
                mean_and_deviation([100 * each.test_error for each in runs], ".1f"),
                ", ".join(f"{each.test_loss:.4f}" for each in runs),
            ]
            for label, runs in found.items()
        ]
        print(f"\n{name}\n\n{table(['Method', 'Test loss', 'Test error, %', 'Loss by seed'], rows)}", flush=True)


if __name__ == "__main__":
    main()
