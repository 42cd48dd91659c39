"""One MLP for each task, with the tasks' weights stacked so that `Sharing` can mix them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from .classifiers import Batch, OptimizerFactory
from .omniglot import CLASSES, NO_LABEL


class MultitaskMLP(LightningModule):
    """The last row of each layer's matrix is its bias, so that one sharing matrix covers both.

    Validation and test pool the rows of all tasks, or with `mean_of_tasks` take the mean of the tasks' own means.
    """

    def __init__(
        self,
        *,
        optimizer: OptimizerFactory,
        tasks: int = 10,
        sizes: Sequence[int] = (784, 400, 200, CLASSES),
        init_std: float = 0.135,
        mean_of_tasks: bool = False,
    ) -> None:
        super().__init__()
        self._optimizer, self._mean_of_tasks = optimizer, mean_of_tasks
        self.layers = nn.ParameterList([init_std * torch.randn(tasks, i + 1, o) for i, o in pairwise(sizes)])

    def forward(self, images: Tensor) -> Tensor:
        """From (row, task, pixel) to (task, row, class)."""
        x = images.transpose(0, 1)
        for depth, layer in enumerate(self.layers):
            x = torch.bmm(nn.functional.pad(x.tanh() if depth else x, (0, 1), value=1.0), layer)
        return x

    def losses(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """By task and row: the losses, which predictions are wrong, and which entries are real."""
        logits, labels = self(batch[0]), batch[1].T
        losses = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="none")
        return losses.view_as(labels), logits.argmax(2) != labels, labels != NO_LABEL

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        losses, _, real = self.losses(batch)
        return (losses.sum(1) / real.sum(1).clamp(min=1)).sum()  # each task trains as it would alone

    def _mean(self, numbers: Tensor, real: Tensor) -> Tensor:
        if self._mean_of_tasks:
            return ((numbers * real).sum(1) / real.sum(1).clamp(min=1)).mean()
        return numbers[real].mean()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        losses, _, real = self.losses(batch)
        self.log("val/loss", self._mean(losses, real), batch_size=int(real.sum()))

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        losses, wrong, real = self.losses(batch)
        metrics = {"test/loss": self._mean(losses, real), "test/error": self._mean(wrong.float(), real)}
        self.log_dict(metrics, batch_size=int(real.sum()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer(self.parameters())
