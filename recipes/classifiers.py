"""The recipes' models. They are ordinary LightningModules, and log nothing at each training step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torchmetrics.classification import MulticlassAccuracy

from lightning_drmad import DrMADMixin

Batch = tuple[Tensor, Tensor]
OptimizerFactory = Callable[..., torch.optim.Optimizer]


class Classifier(LightningModule):
    def __init__(self, net: nn.Module, classes: int, optimizer: OptimizerFactory) -> None:
        super().__init__()
        self.net, self._optimizer = net, optimizer
        self.accuracy = MulticlassAccuracy(classes, average="micro", validate_args=False)

    def loss(self, batch: Batch) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.loss(batch)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val/loss", self.loss(batch), sync_dist=True)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        logits, labels = self.net(batch[0]), batch[1]
        self.accuracy.update(logits, labels)
        self.log("test/loss", nn.functional.cross_entropy(logits, labels))

    def on_test_epoch_end(self) -> None:
        self.log("test/error", 1 - self.accuracy.compute())
        self.accuracy.reset()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer(self.parameters())


class MLP(Classifier):
    """`init_std` draws every parameter from one normal distribution, in place of torch's default."""

    def __init__(
        self,
        *,
        optimizer: OptimizerFactory,
        sizes: Sequence[int] = (784, 50, 50, 50, 10),
        activation: str = "Tanh",
        init_std: float | None = None,
    ) -> None:
        layers = [layer for shape in pairwise(sizes) for layer in (nn.Linear(*shape), getattr(nn, activation)())]
        super().__init__(nn.Sequential(*layers[:-1]), sizes[-1], optimizer)
        for parameter in self.parameters() if init_std else ():
            nn.init.normal_(parameter, std=init_std or 1)


class WeightedMLP(DrMADMixin, MLP):
    """Weighs each training example by the `ExampleWeights` declared as "weights"."""

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        losses = nn.functional.cross_entropy(self.net(batch[0]), batch[1], reduction="none")
        return (self.hyper["weights"] * losses).mean()


class CNN(Classifier):
    """Two convolutions with BatchNorm, for 28×28 images given as rows."""

    def __init__(self, *, optimizer: OptimizerFactory, channels: Sequence[int] = (8, 16)) -> None:
        layers: list[nn.Module] = [nn.Unflatten(1, (1, 28, 28))]
        for inputs, outputs in pairwise((1, *channels)):
            layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]
        side = 28 // 2 ** len(channels)
        super().__init__(nn.Sequential(*layers, nn.Flatten(), nn.Linear(channels[-1] * side**2, 10)), 10, optimizer)
