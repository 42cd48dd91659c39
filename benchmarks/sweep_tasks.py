"""The tasks of the families `tables` and `digits`: each one's data, model and numbers, and what a sweep searches."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from lightning_drmad.recipes.batches import Rows, loader_of
from lightning_drmad.recipes.mnist import bundled_digits
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.cases import Figures, timed
from benchmarks.sweep_models import SIDE, Augmented, Batch, LossTerms, SweptModel, cnn, mlp
from benchmarks.table_data import split

DIGIT_TASKS = ("digits_mlp", "digits_cnn", "loss_terms")
_TRAINING_DIGITS, _VALIDATION_DIGITS, _MAIN_LABELS = 2000, 1000, 200


class Losses(NamedTuple):
    """Validation comes first, so that `min` picks on it."""

    val: float
    test: float


class Range(NamedTuple):
    default: float
    low: float
    high: float
    log: bool = True


_RATE, _DECAY = Range(1e-3, 1e-4, 0.1), Range(0.01, 1e-4, 1.0)
_USUAL = {"lr": _RATE, "weight_decay": _DECAY, "dropout": Range(0.1, 0.0, 0.5, log=False)}
_AUGMENTATION = {
    "smoothing": Range(0.1, 1e-3, 0.3),
    "noise": Range(0.1, 0.01, 1.0),
    "shift": Range(0.25, 0.05, 3.0),
    "turn": Range(3.0, 0.5, 40.0),
}
_TERMS = {"true_weight": Range(1.0, 1e-3, 100.0), "random_weight": Range(1.0, 1e-3, 100.0)}


@dataclass(frozen=True)
class SweepTask:
    """One model on one split of its data. `floats` names the numbers in `hparams` that the training step reads."""

    parts: tuple[Batch, Batch, Batch]
    kind: type[SweptModel]
    net: Callable[[float], nn.Module]  # of the rate of dropout
    steps: int
    searched: Mapping[str, Range]
    floats: tuple[str, ...]
    seed: int
    batch: int = 64
    validation_batch: int = 256

    def model(self, optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.AdamW, **given: Any) -> SweptModel:
        """It also reseeds, so that every fit has the same first weights and batches."""
        numbers = {name: each.default for name, each in (_USUAL | dict(self.searched)).items()} | given
        torch.manual_seed(self.seed)
        return self.kind(self.net(numbers["dropout"]), optimizer, **numbers)

    def loaders(self) -> tuple[DataLoader, DataLoader]:
        train, val, _ = self.parts
        return loader_of(Rows(*train), self.batch, shuffle=True), loader_of(Rows(*val), self.validation_batch)

    def trainer(self, *callbacks: Callback) -> Trainer:
        switches = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
        quiet: dict[str, Any] = dict.fromkeys(switches, False)
        return Trainer(max_steps=self.steps, callbacks=list(callbacks), limit_val_batches=0, accelerator="cpu", **quiet)

    def fit(self, model: SweptModel, *callbacks: Callback) -> Figures:
        return self.figures(model, timed(self.trainer(*callbacks).fit, model, *self.loaders()))

    def bare_fit(self, model: SweptModel) -> Losses:
        """The losses of `fit`, bit for bit, in half the time. It is for the trials of a search, which are not timed."""
        model.trainer = self.trainer()
        configured = model.configure_optimizers()
        optimizer, scheduler = configured["optimizer"], configured["lr_scheduler"]["scheduler"]
        for batch in islice(chain.from_iterable(repeat(self.loaders()[0])), self.steps):
            optimizer.zero_grad()
            model.training_step(batch, 0).backward()
            optimizer.step()
            scheduler.step()
        return self.losses(model)

    def figures(self, model: SweptModel, seconds: float | None = None) -> Figures:
        losses = self.losses(model)
        return Figures(test=losses.test, val=losses.val, seconds=seconds)

    @torch.no_grad()
    def losses(self, model: SweptModel) -> Losses:
        return Losses(*(float(model.eval().score(part).nan_to_num(torch.inf)) for part in self.parts[1:]))


@cache
def _small_digits() -> Batch:
    images, labels = bundled_digits()
    scaled = images.float().view(-1, 1, 2 * SIDE, 2 * SIDE) / images.max()
    return nn.functional.avg_pool2d(scaled, 2), labels.long()


def sweep_task(name: str, seed: int) -> SweepTask:
    """The task with this name, which is one of `DIGIT_TASKS` or a table."""
    if name not in DIGIT_TASKS:
        rows = split(name, seed)
        parts, inputs = (rows.train, rows.val, rows.test), rows.train[0].shape[1]
        return SweepTask(parts, SweptModel, lambda p: mlp(inputs, 64, rows.outputs, p), 500, _USUAL, (), seed)
    images, labels = _small_digits()
    generator = torch.Generator().manual_seed(seed)
    ends = [_TRAINING_DIGITS, _TRAINING_DIGITS + _VALIDATION_DIGITS]
    order = torch.randperm(len(labels), generator=generator)
    train, val, test = ((images[part], labels[part]) for part in order.tensor_split(ends))
    if name == "loss_terms":
        is_labelled = (torch.arange(_TRAINING_DIGITS) < _MAIN_LABELS).float()
        terms = (*train, is_labelled, torch.randint(10, (_TRAINING_DIGITS,), generator=generator)), val, test
        searched = {"lr": _RATE} | _TERMS
        return SweepTask(terms, LossTerms, lambda p: mlp(SIDE**2, 128, 22, p), 1000, searched, tuple(_TERMS), seed)
    net, steps = (cnn, 1000) if name == "digits_cnn" else (lambda p: mlp(SIDE**2, 128, 10, p), 2000)
    return SweepTask((train, val, test), Augmented, net, steps, _USUAL | _AUGMENTATION, tuple(_AUGMENTATION), seed)
