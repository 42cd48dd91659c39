"""The models of the families `tables` and `digits`: ordinary LightningModules that know nothing of this library."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn import functional as F

Batch = tuple[Tensor, ...]
SIDE = 14  # of a digit, in pixels


class SweptModel(LightningModule):
    """Trains by AdamW with cosine decay. `numbers` become its `hparams`, and must include `lr` and `weight_decay`."""

    def __init__(self, net: nn.Module, optimizer: Callable[..., torch.optim.Optimizer], **numbers: float) -> None:
        super().__init__()
        self.net, self._new_optimizer = net, optimizer
        self.hparams.update(numbers)

    def score(self, batch: Batch) -> Tensor:
        """The loss by which the model is validated and tested."""
        output, target = self.net(batch[0]), batch[1]
        return F.mse_loss(output[:, 0], target) if target.is_floating_point() else F.cross_entropy(output, target)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.score(batch)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self.score(batch))

    def configure_optimizers(self) -> Any:
        optimizer = self._new_optimizer(
            self.parameters(), lr=self.hparams["lr"], weight_decay=self.hparams["weight_decay"]
        )
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}


class Augmented(SweptModel):
    """Trains on digits that are shifted, turned and noisy, with smoothed labels. Its units are pixels and degrees."""

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        (images, labels), numbers = batch, self.hparams
        angle = math.radians(numbers["turn"]) * torch.randn(len(images))
        x, y = 2 * numbers["shift"] / SIDE * torch.randn(2, len(images))
        maps = torch.stack([angle.cos(), -angle.sin(), x, angle.sin(), angle.cos(), y], 1).view(-1, 2, 3)
        moved = F.grid_sample(images, F.affine_grid(maps, list(images.shape), align_corners=False), align_corners=False)
        noisy = moved + numbers["noise"] * torch.randn_like(moved)
        return F.cross_entropy(self.net(noisy), labels, label_smoothing=numbers["smoothing"])


class LossTerms(SweptModel):
    """Learns whether a digit is above 4 from few labels, helped by a term on its class and hindered by a random one."""

    def score(self, batch: Batch) -> Tensor:
        return F.cross_entropy(self.net(batch[0])[:, :2], (batch[1] > 4).long())

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        images, labels, is_labelled, random_labels = batch
        main, by_class, by_chance = self.net(images).split([2, 10, 10], 1)
        each = F.cross_entropy(main, (labels > 4).long(), reduction="none")
        return (
            (each * is_labelled).sum() / is_labelled.sum().clamp(min=1)
            + self.hparams["true_weight"] * F.cross_entropy(by_class, labels)
            + self.hparams["random_weight"] * F.cross_entropy(by_chance, random_labels)
        )


def mlp(inputs: int, width: int, outputs: int, dropout: float) -> nn.Module:
    hidden = [part for size in (inputs, width) for part in (nn.Linear(size, width), nn.ReLU(), nn.Dropout(dropout))]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(width, outputs))


def cnn(dropout: float) -> nn.Module:
    features = nn.Conv2d(1, 16, 3, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU(), nn.Flatten()
    return nn.Sequential(*features, nn.Dropout(dropout), nn.Linear(32 * 4 * 4, 10))
