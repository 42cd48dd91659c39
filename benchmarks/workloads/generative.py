"""A VAE and a diffusion model of MNIST's digits.

Training draws fresh noise. Validation and test use noise that was drawn once, so that their figures repeat.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.workloads.base import Examples, LossAndError, Parts, Settings, Workload, regressed
from benchmarks.workloads.reading import split, unzipped

_SIDE, PIXELS, LATENTS = 14, 196, 8
_IDX_HEADER = 16  # bytes


def _digits_with_noise(folder: Path, sizes: tuple[int, int, int], noise_size: int) -> Parts:
    """An example is a digit at half its size, normal noise, and a time between 0 and 1."""
    pixels = np.frombuffer(unzipped(folder, "mnist/train-images-idx3-ubyte.gz"), np.uint8, offset=_IDX_HEADER)
    generator = torch.Generator().manual_seed(0)
    parts: Parts = []
    for (digits,) in split((torch.tensor(pixels).view(-1, 1, 2 * _SIDE, 2 * _SIDE),), *sizes):
        noise = torch.randn(len(digits), noise_size, generator=generator)
        times = torch.rand(len(digits), 1, generator=generator)
        parts.append((F.avg_pool2d(digits / 255, 2).flatten(1), noise, times))
    return parts


class Vae(Workload):
    """Its loss is the negative evidence bound of a digit."""

    customary = Settings(dropout=0.0, steps=600, batch=64)

    @staticmethod
    def read(folder: Path) -> Parts:
        return _digits_with_noise(folder, (2000, 384, 3000), LATENTS)

    def build(self) -> None:
        self.encoder = nn.Sequential(
            nn.Linear(PIXELS, 128), nn.ReLU(), nn.Dropout(self.settings.dropout), nn.Linear(128, 2 * LATENTS)
        )
        self.decoder = nn.Sequential(nn.Linear(LATENTS, 128), nn.ReLU(), nn.Linear(128, PIXELS))

    def loss_and_error(self, batch: Examples) -> LossAndError:
        digits, noise, _ = batch
        mean, log_variance = self.encoder(digits).chunk(2, 1)
        if self.training:
            noise = torch.randn_like(noise)
        logits = self.decoder(mean + (log_variance / 2).exp() * noise)
        divergence = (mean**2 + log_variance.exp() - 1 - log_variance).sum() / 2
        reconstruction = F.binary_cross_entropy_with_logits(logits, digits, reduction="sum")
        return (reconstruction + divergence) / len(digits), F.l1_loss(logits.sigmoid(), digits)


class Diffusion(Workload):
    """Predicts the noise that was added to a digit."""

    customary = Settings(steps=400, schedule="cosine")

    @staticmethod
    def read(folder: Path) -> Parts:
        return _digits_with_noise(folder, (4000, 256, 2000), PIXELS)

    def build(self) -> None:
        self.time = nn.Sequential(nn.Linear(1, 32), nn.SiLU(), nn.Linear(32, 32))
        self.first = nn.Conv2d(1, 32, 4, 2, 1)
        self.rest = nn.Sequential(
            nn.GroupNorm(4, 32),
            nn.SiLU(),
            nn.Dropout(self.settings.dropout),
            nn.Conv2d(32, 16, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(16, 4, 1),
            nn.PixelShuffle(2),
        )

    def loss_and_error(self, batch: Examples) -> LossAndError:
        digits, noise, times = batch
        if self.training:
            noise = torch.randn_like(noise)
            times = torch.rand_like(times)
        angle = times * 1.5
        noisy = angle.cos() * (2 * digits - 1) + angle.sin() * noise
        hidden = self.first(noisy.view(-1, 1, _SIDE, _SIDE)) + self.time(times)[..., None, None]
        return regressed(self.rest(hidden).flatten(1), noise)
