"""Three ordinary models with unusual training: two optimizers on one loss, a game, and validation on a copy."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.workloads.base import Examples, LossAndError, Settings, new_scheduler
from benchmarks.workloads.generative import LATENTS, PIXELS, Diffusion, Vae
from benchmarks.workloads.language import Gpt

_DIRECTIONS = 128


class MuonGpt(Gpt):
    """Muon trains the blocks' matrices, and AdamW the rest."""

    customary = replace(Gpt.customary, lr=0.02, second_lr=1e-3)

    def build(self) -> None:
        super().build()
        self.automatic_optimization = False

    def training_step(self, batch: Examples, batch_idx: int) -> Tensor:
        self.zero_grad()
        self.manual_backward(loss := self.loss_and_error(batch)[0])
        for each in (*self.optimizers(), *self.lr_schedulers()):  # type: ignore[misc]
            each.step()
        return loss

    def configure_optimizers(self) -> Any:
        matrices = [p for p in self.blocks.parameters() if p.ndim == 2]
        rest = [p for p in self.parameters() if all(p is not matrix for matrix in matrices)]
        optimizers = [
            torch.optim.Muon(matrices, self.settings.lr, weight_decay=self.settings.decay),
            torch.optim.AdamW(rest, self.settings.second_lr or 0, weight_decay=self.settings.decay),
        ]
        return optimizers, [new_scheduler(optimizer, self.settings) for optimizer in optimizers]


class Gan(Vae):
    """Its loss is the sliced Wasserstein distance of a batch of its samples from a batch of digits."""

    customary = Settings(lr=2e-4, second_lr=2e-4, steps=800, batch=64)

    def build(self) -> None:
        self.automatic_optimization = False
        self.generator = nn.Sequential(nn.Linear(LATENTS, 128), nn.ReLU(), nn.Linear(128, PIXELS), nn.Sigmoid())
        self.critic = nn.Sequential(
            nn.Linear(PIXELS, 128), nn.LeakyReLU(0.2), nn.Dropout(self.settings.dropout), nn.Linear(128, 1)
        )
        directions = torch.randn(PIXELS, _DIRECTIONS, generator=torch.Generator().manual_seed(0))
        self.directions = F.normalize(directions, dim=0).numpy()

    def training_step(self, batch: Examples, batch_idx: int) -> Tensor:
        digits, noise, _ = batch
        of_generator, of_critic = self.optimizers()  # type: ignore[attr-defined]
        fakes = self.generator(torch.randn_like(noise))
        of_critic.zero_grad()
        self.manual_backward(F.softplus(-self.critic(digits)).mean() + F.softplus(self.critic(fakes.detach())).mean())
        of_critic.step()
        of_generator.zero_grad()
        self.manual_backward(loss := F.softplus(-self.critic(fakes)).mean())
        of_generator.step()
        return loss

    def loss_and_error(self, batch: Examples) -> LossAndError:
        """In NumPy, as such scores usually are, so it has no gradient."""
        real, fake = (x.detach().numpy() @ self.directions for x in (batch[0], self.generator(batch[1])))
        real.sort(0)
        fake.sort(0)
        return torch.tensor(float(((real - fake) ** 2).mean() ** 0.5)), torch.tensor(float(abs(real - fake).mean()))

    def configure_optimizers(self) -> Any:
        rates = {self.generator: self.settings.lr, self.critic: self.settings.second_lr or 0}
        return [
            torch.optim.AdamW(part.parameters(), rate, (0.5, 0.999), weight_decay=self.settings.decay)
            for part, rate in rates.items()
        ]


class EmaDiffusion(Diffusion):
    """Validation and test read a moving average of the network, which is a second module."""

    def build(self) -> None:
        self.trained = Diffusion(self.folder, self.settings)
        self.averaged = copy.deepcopy(self.trained).requires_grad_(False)

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        for mean, parameter in zip(self.averaged.parameters(), self.trained.parameters()):
            mean.lerp_(parameter, 0.02)

    def loss_and_error(self, batch: Examples) -> LossAndError:
        return (self.trained if self.training else self.averaged).loss_and_error(batch)
