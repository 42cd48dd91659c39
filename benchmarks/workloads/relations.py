"""A graph network and a recommender. Both train by Adam, with its coupled weight decay."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.workloads.base import Examples, LossAndError, Parts, Settings, Workload, classified, regressed
from benchmarks.workloads.reading import lines, split


class Gcn(Workload):
    """Classifies Cora's papers, with the settings of Kipf and Welling. A batch is all the training nodes."""

    customary = Settings(lr=0.01, decay=5e-4, dropout=0.5, steps=200, batch=140, val_batch=1000)
    features: Tensor
    adjacency: Tensor

    @staticmethod
    def read(folder: Path) -> Parts:
        labels = {int(row[0]): int(row[1]) for row in _cora_rows(folder, "label")}
        parts = ([int(row[0]) for row in _cora_rows(folder, part)] for part in ("train", "dev", "test"))
        return [(torch.tensor(nodes), torch.tensor([labels[node] for node in nodes])) for nodes in parts]

    def build(self) -> None:
        features, adjacency = _cora_graph(self.folder)
        self.register_buffer("features", features.to_sparse(), persistent=False)
        self.register_buffer("adjacency", adjacency, persistent=False)
        self.first = nn.Linear(1433, 16)
        self.drop = nn.Dropout(self.settings.dropout)
        self.second = nn.Linear(16, 7)

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.lr, weight_decay=self.settings.decay)

    def loss_and_error(self, batch: Examples) -> LossAndError:
        nodes, labels = batch
        hidden = self.adjacency @ (self.features @ self.first.weight.T) + self.first.bias
        logits = self.adjacency @ self.second(self.drop(hidden.relu()))
        return classified(logits[nodes], labels)


def _cora_rows(folder: Path, name: str) -> list[list[str]]:
    return [line.split() for line in lines(folder, f"graphs/cora/{name}.txt.gz")]


@cache
def _cora_graph(folder: Path) -> tuple[Tensor, Tensor]:
    """Each paper's words, which sum to one, and the sparse, normalised adjacency with self-loops."""
    uses = [(int(row[0]), int(word.split(":")[0])) for row in _cora_rows(folder, "feature") for word in row[1:]]
    words = torch.sparse_coo_tensor(torch.tensor(uses).T, torch.ones(len(uses)), check_invariants=True).to_dense()
    edges = torch.tensor([[int(row[0]), int(row[1])] for row in _cora_rows(folder, "net")]).T
    links = torch.eye(len(words)).index_put(tuple(edges), torch.tensor(1.0))
    links = links.maximum(links.T)
    scale = links.sum(1).rsqrt()
    return words / words.sum(1, keepdim=True).clamp(min=1), (scale[:, None] * links * scale).to_sparse()


class Recommender(Workload):
    """Predicts FilmTrust's ratings by matrix factorisation. An embedding's first entry is its bias."""

    customary = Settings(lr=0.01, decay=1e-4, dropout=0.0, steps=400, batch=256, val_batch=1024)

    @staticmethod
    def read(folder: Path) -> Parts:
        rows = np.loadtxt(lines(folder, "ratings/filmtrust.txt.gz"))
        users, items = (torch.tensor(np.unique(rows[:, column], return_inverse=True)[1]) for column in (0, 1))
        return split((users, items, torch.tensor(rows[:, 2], dtype=torch.float32)), 28000, 2000, 5000)

    def build(self) -> None:
        self.user = nn.Embedding(1508, 17)
        self.item = nn.Embedding(2071, 17)
        self.drop = nn.Dropout(self.settings.dropout)
        nn.init.normal_(self.user.weight, std=0.05)
        nn.init.normal_(self.item.weight, std=0.05)

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.lr, weight_decay=self.settings.decay)

    def loss_and_error(self, batch: Examples) -> LossAndError:
        users, items, ratings = batch
        user = self.user(users)
        item = self.item(items)
        return regressed(3 + user[:, 0] + item[:, 0] + self.drop(user[:, 1:] * item[:, 1:]).sum(1), ratings)
