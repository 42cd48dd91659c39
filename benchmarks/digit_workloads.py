"""The digit problems on which costs and hypergradients are measured, in a form that needs no framework."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice

import torch
from lightning_drmad.recipes.classifiers import CNN, MLP
from lightning_drmad.recipes.digits import Digits
from torch import Tensor, nn


class RowTransformer(nn.Module):
    """Reads a digit as a sequence of 28 rows."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed, self.position = nn.Linear(28, width), nn.Parameter(0.1 * torch.randn(28 * width))
        layers = [nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, "gelu", batch_first=True) for _ in range(2)]
        self.layers, self.head = nn.Sequential(*layers), nn.Linear(width, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layers(self.embed(x.view(-1, 28, 28)) + self.position.view(28, -1)).mean(1))


def mlp(*sizes: int) -> nn.Module:
    return MLP(optimizer=torch.optim.SGD, sizes=sizes).net


@dataclass(frozen=True)
class Workload:
    """L2 penalties, and batches in a fixed order."""

    new_net: Callable[[], nn.Module]
    steps: int
    lr: float
    log_strength: float = -7.0
    per: str = "neuron"
    sizes: tuple[int, int, int] = (10_000, 3_000, 3_000)
    batch_size: int = 50
    noisy_pixels: float = 0.0
    momentum: float = 0.9
    adam: bool = False
    implicit_examples: int = 2000  # over which implicit methods take the Hessian

    def data(self, root: str | None, seed: int = 0) -> Digits:
        train, val, test = self.sizes
        sizes = {"train_size": train, "val_size": val, "test_size": test, "batch_size": self.batch_size}
        return Digits(root=root, noisy_pixels=self.noisy_pixels, seed=seed, **sizes)

    def net(self, seed: int = 0) -> nn.Module:
        torch.manual_seed(seed)
        return self.new_net()

    def optimizer(self) -> Callable[..., torch.optim.Optimizer]:
        if self.adam:
            return partial(torch.optim.Adam, lr=self.lr)
        return partial(torch.optim.SGD, lr=self.lr, momentum=self.momentum)

    def batches(self, data: Digits) -> Iterator[tuple[Tensor, Tensor]]:
        x, y = part(data, "train")
        return islice(cycle(zip(x.split(self.batch_size), y.split(self.batch_size))), self.steps)

    def log_strengths(self, net: nn.Module) -> dict[str, Tensor]:
        """By parameter name, shaped to broadcast."""
        return {
            name: torch.full((p.shape[1], *(1,) * (p.ndim - 2)), self.log_strength)
            for name, p in net.named_parameters()
            if p.ndim >= 2
        }

    @property
    def strength(self) -> float:
        return math.exp(self.log_strength)


def part(data: Digits, name: str) -> tuple[Tensor, Tensor]:
    rows = getattr(data, name).indices
    return data.images[rows.start : rows.stop], data.labels[rows.start : rows.stop]


def penalty(weights: Mapping[str, Tensor], log_strengths: dict[str, Tensor]) -> Tensor:
    return (
        0.5 * torch.stack([(theta.exp() * weights[name].square()).sum() for name, theta in log_strengths.items()]).sum()
    )


_PAPER = Workload(partial(mlp, 784, 50, 50, 50, 10), steps=2000, lr=0.005)
_WIDE = replace(_PAPER, new_net=partial(mlp, 784, 1260, 10), steps=200, sizes=(10_000, 1_000, 1_000))
_LARGE = replace(_WIDE, new_net=partial(mlp, 784, 2800, 2800, 10), steps=60)
WORKLOADS = {
    "mlp": _PAPER,
    "cnn": Workload(
        lambda: CNN(optimizer=torch.optim.SGD).net,
        steps=500,
        lr=0.005,
        sizes=(10_000, 1_000, 1_000),
        batch_size=20,
        implicit_examples=200,
    ),
    "transformer": Workload(
        RowTransformer, steps=500, lr=0.005, sizes=(10_000, 1_000, 1_000), batch_size=20, implicit_examples=200
    ),
    "noisy": replace(_PAPER, steps=1000, lr=0.02, log_strength=-6.0, sizes=(2000, 2000, 1000), noisy_pixels=0.5),
    "mlp, 10× steps": replace(_PAPER, steps=20_000),
    "mlp, 10× weights": replace(_PAPER, new_net=partial(mlp, 784, 500, 100, 50, 10)),
    "1M weights": _WIDE,
    "1M weights, 1M values": replace(_WIDE, per="weight"),
    "10M weights": _LARGE,
    "10M weights, Adam": replace(_LARGE, adam=True, lr=1e-4),
    "100M transformer": Workload(partial(RowTransformer, 2500), 8, 1e-5, sizes=(1000, 8, 8), batch_size=2, adam=True),
}
