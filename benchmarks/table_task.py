"""The model and the fit that every method of the family `penalties` is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning_drmad.recipes.batches import Rows, loader_of
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.cases import Figures, timed
from benchmarks.table_data import Part, Split, split

STEPS, RATE, _BATCH, _VALIDATION_BATCH, _WIDTH = 500, 0.01, 64, 256, 64

Penalty = Callable[[Sequence[Tensor]], Tensor]


class TableNet(LightningModule):
    """`penalty` is a function of the three weight matrices, for the methods that write one into the loss."""

    def __init__(self, inputs: int, outputs: int, rate: float, penalty: Penalty | None) -> None:
        super().__init__()
        layers = nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, outputs)
        self.net = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
        self.matrices, self.rate, self.penalty = [layer.weight for layer in layers], rate, penalty

    def loss(self, batch: Part) -> Tensor:
        output, target = self.net(batch[0]), batch[1]
        if target.is_floating_point():
            return nn.functional.mse_loss(output[:, 0], target)
        return nn.functional.cross_entropy(output, target)

    def training_step(self, batch: Part, batch_idx: int) -> Tensor:
        loss = self.loss(batch)
        return loss if self.penalty is None else loss + self.penalty(self.matrices)

    def validation_step(self, batch: Part, batch_idx: int) -> None:
        self.log("val_loss", self.loss(batch))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.rate)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}


@dataclass(frozen=True)
class Task:
    split: Split
    seed: int

    def model(self, penalty: Penalty | None = None, rate: float = RATE) -> TableNet:
        """It also reseeds, so that every fit has the same first weights and batches."""
        torch.manual_seed(self.seed)
        return TableNet(self.split.train[0].shape[1], self.split.outputs, rate, penalty)

    def loaders(self, *, pooled: bool = False) -> tuple[DataLoader, DataLoader]:
        train = [torch.cat(pair) for pair in zip(self.split.train, self.split.val)] if pooled else self.split.train
        return loader_of(Rows(*train), _BATCH, shuffle=True), loader_of(Rows(*self.split.val), _VALIDATION_BATCH)

    def trainer(self, *callbacks: Callback) -> Trainer:
        return Trainer(
            max_steps=STEPS,
            callbacks=list(callbacks),
            limit_val_batches=0,
            num_sanity_val_steps=0,
            accelerator="cpu",
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )

    def fit(self, model: TableNet, *callbacks: Callback, pooled: bool = False) -> Figures:
        return self.figures(model, timed(self.trainer(*callbacks).fit, model, *self.loaders(pooled=pooled)))

    @torch.no_grad()
    def figures(self, model: TableNet, seconds: float) -> Figures:
        return Figures(test=float(model.loss(self.split.test)), val=float(model.loss(self.split.val)), seconds=seconds)


def table_task(table: str, seed: int) -> Task:
    return Task(split(table, seed), seed)
