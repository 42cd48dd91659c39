"""What the workloads share: their settings, their training steps and their schedules."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional as F
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, OneCycleLR

Examples = tuple[Tensor, ...]
#: The examples for training, validation and test.
Parts = list[Examples]
LossAndError = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Settings:
    lr: float = 1e-3
    #: That of a second optimizer, if there is one.
    second_lr: float | None = None
    decay: float = 0.01
    dropout: float = 0.1
    steps: int = 300
    batch: int = 32
    val_batch: int = 128
    schedule: Literal["constant", "cosine", "one cycle"] = "constant"


class Workload(LightningModule):
    """A subclass reads its data, builds its layers, and gives a batch's loss and error."""

    #: What people in its field would try first.
    customary: ClassVar[Settings] = Settings()

    def __init__(self, folder: Path, settings: Settings) -> None:
        super().__init__()
        self.folder = folder
        self.settings = settings
        self.build()

    @staticmethod
    def read(folder: Path) -> Parts:
        raise NotImplementedError

    def build(self) -> None:
        raise NotImplementedError

    def loss_and_error(self, batch: Examples) -> LossAndError:
        raise NotImplementedError

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.settings.lr, weight_decay=self.settings.decay)

    def training_step(self, batch: Examples, batch_idx: int) -> Tensor:
        return self.loss_and_error(batch)[0]

    def validation_step(self, batch: Examples, batch_idx: int) -> None:
        loss, error = self.loss_and_error(batch)
        self.log_dict({"val_loss": loss, "val_error": error}, batch_size=len(batch[0]))

    def configure_optimizers(self) -> Any:
        optimizer = self.new_optimizer()
        if self.settings.schedule == "constant":
            return optimizer
        scheduler = new_scheduler(optimizer, self.settings)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def new_scheduler(optimizer: torch.optim.Optimizer, settings: Settings) -> LRScheduler:
    steps = settings.steps
    if settings.schedule == "one cycle":
        return OneCycleLR(optimizer, settings.lr, total_steps=steps + 1)
    warm_up = steps // 10
    return LambdaLR(optimizer, lambda step: min((step + 1) / warm_up, 0.5 + 0.5 * math.cos(math.pi * step / steps)))


def classified(logits: Tensor, labels: Tensor, ignored: int = -100) -> LossAndError:
    """The cross-entropy, and the share of wrong guesses. Classes lie along the last axis."""
    logits = logits.flatten(0, -2)
    labels = labels.flatten()
    is_wrong = logits.argmax(-1) != labels
    return F.cross_entropy(logits, labels, ignore_index=ignored), is_wrong[labels != ignored].float().mean()


def regressed(guess: Tensor, truth: Tensor) -> LossAndError:
    """The mean squared error, and the mean absolute error."""
    return F.mse_loss(guess, truth), F.l1_loss(guess, truth)
