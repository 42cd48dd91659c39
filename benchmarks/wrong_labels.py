"""Finding wrong labels in one fit, beside cleanlab, ranking by loss, and a fit on the validation rows alone.

`--data` is the folder that `benchmarks.text_data` and `benchmarks.data_folder` describe.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from benchmarks.baselines import FOLDER, stored
from benchmarks.markdown import table
from benchmarks.measure import prepare
from benchmarks.sweep_models import SweptModel
from benchmarks.sweep_tasks import SweepTask
from benchmarks.text_data import Noisy, Part, news
from lightning_drmad import ExampleWeights, Online

_FOLDS, _SWAPPED, _VALIDATION_QUESTIONS = 5, 0.2, 1000


class Task(NamedTuple):
    data: Noisy
    hidden: int
    steps: int
    seed: int

    def on(self, train: Part, kind: type[SweptModel] = SweptModel) -> SweepTask:
        """The task of training on these rows."""
        inputs, classes = train[0].shape[1], int(self.data.test[1].max()) + 1

        def net(_: float) -> nn.Module:
            return nn.Sequential(nn.Linear(inputs, self.hidden), nn.ReLU(), nn.Linear(self.hidden, classes))

        return SweepTask((train, self.data.val, self.data.test), kind, net, self.steps, {}, (), self.seed)

    def fit(self, train: Part, *callbacks: Online) -> nn.Module:
        task = self.on(train)
        task.fit(model := task.model(lr=RATE), *callbacks)
        return model.net.requires_grad_(False)


RATE = 3e-3


class Outcome(NamedTuple):
    accuracy: float
    test_loss: float
    auc: float | None


def _outcome(task: Task, net: nn.Module, suspicion: Tensor | np.ndarray | None = None) -> Outcome:
    """By default, an example is as suspect as its loss is high."""
    (x, y), logits, truth = task.data.train, net(task.data.test[0]), task.data.test[1]
    suspicion = nn.functional.cross_entropy(net(x), y, reduction="none") if suspicion is None else suspicion
    auc = float(roc_auc_score(task.data.is_wrong, suspicion)) if task.data.is_wrong.any() else None
    return Outcome(
        float((logits.argmax(1) == truth).float().mean()), float(nn.functional.cross_entropy(logits, truth)), auc
    )


def _cleanlab(task: Task) -> Outcome:
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    (x, y), folds = task.data.train, torch.randperm(len(task.data.is_wrong), generator=torch.manual_seed(0)) % _FOLDS
    present, labels = y.unique(return_inverse=True)
    chances = torch.zeros(len(y), len(present))
    for fold in (folds == number for number in range(_FOLDS)):
        chances[fold] = task.fit((x[~fold], y[~fold]))(x[fold])[:, present].softmax(1)
    kept = ~torch.from_numpy(find_label_issues(labels.numpy(), chances.numpy(), n_jobs=1))
    return _outcome(task, task.fit((x[kept], y[kept])), -get_label_quality_scores(labels.numpy(), chances.numpy()))


def _online(task: Task) -> Outcome:
    net = task.fit(task.data.train, online := Online({"rows": ExampleWeights()}))
    return _outcome(task, net, -online.values["rows"])


def _with_right_labels(task: Task) -> Task:
    return task._replace(data=task.data._replace(train=(task.data.train[0], task.data.true_labels)))


BASELINES: dict[str, Callable[[Task], Outcome]] = {
    "Plain fit, ranked by its loss": lambda task: _outcome(task, task.fit(task.data.train)),
    "cleanlab, five folds and a refit": _cleanlab,
    "Fit on the validation rows, ranked by its loss": lambda task: _outcome(task, task.fit(task.data.val)),
    "Plain fit on the true labels": lambda task: _outcome(
        _with_right_labels(task), task.fit((task.data.train[0], task.data.true_labels))
    ),
}
OURS = {"`Online`": _online, "`Online` on the true labels": lambda task: _online(_with_right_labels(task))}


@cache
@torch.no_grad()
def _embedded(data: Path, part: str, output: Path) -> Part:
    """Banking77's questions as MiniLM's embeddings, which are kept in the output folder."""
    from benchmarks.pretrained_data import questions
    from benchmarks.pretrained_models import SentenceClassifier

    (tokens, labels), path = questions(data, part), output / f"banking77_{part}.npy"
    if not path.exists():
        encoder = SentenceClassifier(1, lora=False).eval()
        encoder.head = nn.Identity()  # type: ignore[assignment]
        by_length = (tokens > 0).sum(1).argsort()
        output.mkdir(parents=True, exist_ok=True)
        np.save(path, torch.cat([encoder(tokens[rows]) for rows in by_length.split(100)])[by_length.argsort()].numpy())
    return torch.from_numpy(np.load(path)), labels


def swapped(labels: Tensor, generator: torch.Generator) -> Tensor:
    """These labels, with a fifth of them swapped for others at random."""
    classes = int(labels.max()) + 1
    others = (labels + torch.randint(1, classes, labels.shape, generator=generator)) % classes
    return labels.where(torch.randperm(len(labels), generator=generator) >= _SWAPPED * len(labels), others)


def task_named(name: str, seed: int, data: Path, output: Path) -> Task:
    if name != "banking77":
        return Task(news(data, name), 32, 300, seed)
    (x, y), generator = _embedded(data, "train", output), torch.Generator().manual_seed(seed)
    val, train = torch.randperm(len(y), generator=generator).tensor_split([_VALIDATION_QUESTIONS])
    parts = (x[train], swapped(y[train], generator)), (x[val], y[val]), _embedded(data, "test", output)
    return Task(Noisy(*parts, y[train]), 256, 1400, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--tasks", nargs="+", default=["hausa", "yoruba", "banking77"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("outputs/wrong_labels"))
    options = parser.parse_args()
    prepare(threads=1)
    warnings.simplefilter("ignore")
    for name in options.tasks:
        tasks, rows = [task_named(name, seed, options.data, options.output) for seed in options.seeds], []
        for label, method in (BASELINES | OURS).items():
            keep = partial(stored, FOLDER / "wrong_labels.json") if label in BASELINES else lambda _, run: run()
            accuracy, loss, auc = zip(*(keep(f"{name}, seed {t.seed}, {label}", partial(method, t)) for t in tasks))
            rows.append(
                [label, f"{fmean(accuracy):.1%}", f"{fmean(loss):.3f}", f"{fmean(auc):.3f}" if all(auc) else ""]
            )
        print(table([name, "Accuracy", "Test loss", "AUC"], rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
