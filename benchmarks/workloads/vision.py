"""A ResNet and a U-Net, both with BatchNorm."""

from __future__ import annotations

import zipfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.data_folder import located
from benchmarks.workloads.base import Examples, LossAndError, Parts, Settings, Workload, classified
from benchmarks.workloads.reading import split


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())


def _scaled(pixels: np.ndarray) -> Tensor:
    """From bytes with the channels last, to about -2 to 2 with the channels first."""
    return torch.tensor(pixels).permute(0, 3, 1, 2) / 64 - 2


class ResNet(Workload):
    """Classifies CIFAR-10 at 16 by 16 pixels, with random flips, SGD and one cycle."""

    customary = Settings(lr=0.1, decay=5e-4, dropout=0.0, schedule="one cycle")

    @staticmethod
    def read(folder: Path) -> Parts:
        with zipfile.ZipFile(located(folder, "cifar10/images.zip")) as archive:
            names = sorted(name for name in archive.namelist() if name.endswith(".jpg"))
            pixels = np.stack([np.array(Image.open(archive.open(name)).convert("RGB")) for name in names])
        labels = np.unique([name.split("/")[-2] for name in names], return_inverse=True)[1]
        return split((F.avg_pool2d(_scaled(pixels), 2).contiguous(), torch.tensor(labels)), 1700, 300, 1000)

    def build(self) -> None:
        self.stem = nn.Sequential(_convolution(3, 16, 2), _convolution(16, 32, 2))
        self.block = nn.Sequential(_convolution(32, 32), _convolution(32, 32))
        self.head = nn.Sequential(
            nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Dropout(self.settings.dropout), nn.Linear(32, 10)
        )

    def new_optimizer(self) -> torch.optim.Optimizer:
        settings = self.settings
        return torch.optim.SGD(self.parameters(), settings.lr, 0.9, weight_decay=settings.decay, nesterov=True)

    def loss_and_error(self, batch: Examples) -> LossAndError:
        images, labels = batch
        if self.training:
            is_flipped = torch.rand_like(images[:, :1, :1, :1]) < 0.5
            images = torch.where(is_flipped, images.flip(3), images)
        hidden = self.stem(images)
        return classified(self.head(hidden + self.block(hidden)), labels)


class UNet(Workload):
    """Outlines the nucleus and cytoplasm of white blood cells. Its loss is the cross-entropy plus the Dice loss."""

    customary = Settings(dropout=0.0, steps=200, batch=8)

    @staticmethod
    def read(folder: Path) -> Parts:
        with np.load(located(folder, "cells/white-blood-cells.npz")) as file:
            examples = _scaled(file["image"]).contiguous(), torch.tensor(file["mask"]).long()
        return split(examples, 100, 32, 168)

    def build(self) -> None:
        self.down = _convolution(3, 8)
        self.middle = nn.Sequential(
            _convolution(8, 16, 2),
            _convolution(16, 8),
            nn.Dropout2d(self.settings.dropout),
            nn.Upsample(scale_factor=2),
        )
        self.up = nn.Sequential(_convolution(16, 8), nn.Conv2d(8, 3, 1))

    def loss_and_error(self, batch: Examples) -> LossAndError:
        images, masks = batch
        hidden = self.down(images)
        logits = self.up(torch.cat([hidden, self.middle(hidden)], 1))
        guess = logits.softmax(1)
        truth = F.one_hot(masks, 3).permute(0, 3, 1, 2)
        dice = (2 * (guess * truth).sum((2, 3)) / (guess + truth).sum((2, 3))).mean()
        return F.cross_entropy(logits, masks) + 1 - dice, (logits.argmax(1) != masks).float().mean()
