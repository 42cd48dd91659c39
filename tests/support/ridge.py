"""Ridge regression in one batch, where every hypergradient has a closed form."""

from functools import partial

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support.models import Case, Net, examples


def rows(count, number, columns):
    x, y = examples(count, number).tensors
    return x[:, :columns], y[:, :1]


def ridge(columns, steps, model=Net, rate=0.3):
    def data():
        return tuple(DataLoader(TensorDataset(*rows(count, n, columns)), count) for count, n in ((24, 1), (14, 2)))

    def new_model():
        return model(nn.Linear(columns, 1, bias=False), partial(torch.optim.SGD, lr=rate))

    return Case(new_model, data, {"max_steps": steps, "limit_val_batches": 0})


def validation_loss(weights):
    x, y = rows(14, 2, len(weights))
    return (x @ weights - y[:, 0]).square().mean()


def hessian(columns):
    x, _ = rows(24, 1, columns)
    return 2 * x.T @ x / len(x)


def solution(strengths, example_weights=1.0):
    x, y = rows(24, 1, len(strengths))
    weighted = 2 * x.T * example_weights / len(x)
    return torch.linalg.solve(weighted @ x + strengths.diag(), weighted @ y[:, 0])
