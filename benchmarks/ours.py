"""This library's methods, and the plain fits that are their floor."""

from __future__ import annotations

import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning_drmad.recipes.classifiers import Batch, Classifier
from lightning_drmad.recipes.digits import Digits
from torch import Tensor, nn

from benchmarks.digit_workloads import Workload, penalty
from lightning_drmad import L2, DrMAD, Online


def trainer(workload: Workload, *callbacks: Callback) -> Trainer:
    return Trainer(
        max_steps=workload.steps, callbacks=list(callbacks), barebones=True, limit_val_batches=0, accelerator="cpu"
    )


def callback(workload: Workload, reverse: Any) -> DrMAD:
    return DrMAD({"l2": L2(per=workload.per, init=workload.strength)}, reverse=reverse, monitor="val/loss")


class _Penalised(Classifier):
    def __init__(self, workload: Workload, net: nn.Module) -> None:
        super().__init__(net, 10, workload.optimizer())
        self.weights, self.log_strengths = dict(net.named_parameters()), workload.log_strengths(net)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.loss(batch) + penalty(self.weights, self.log_strengths)


def lightning_fit(workload: Workload, net: nn.Module, data: Digits) -> dict[str, Any]:
    trainer(workload).fit(_Penalised(workload, net), data)
    return {}


def online_fit(workload: Workload, net: nn.Module, data: Digits) -> dict[str, Any]:
    online = Online({"l2": L2(per=workload.per, init=workload.strength)}, monitor="val/loss")
    trainer(workload, online).fit(Classifier(net, 10, workload.optimizer()), data)
    return {}


def train(workload: Workload, net: nn.Module, data: Digits, log_strengths: dict[str, Tensor]) -> None:
    weights, optimizer = dict(net.named_parameters()), workload.optimizer()(net.parameters())
    for x, y in workload.batches(data):
        optimizer.zero_grad()
        (nn.functional.cross_entropy(net(x), y) + penalty(weights, log_strengths)).backward()
        optimizer.step()


def bare_loop(workload: Workload, net: nn.Module, data: Digits) -> dict[str, Any]:
    train(workload, net, data, workload.log_strengths(net))
    return {}


def hypergradient(reverse: Any, workload: Workload, net: nn.Module, data: Digits) -> dict[str, Any]:
    drmad, started = callback(workload, reverse), time.perf_counter()
    trainer(workload, drmad).fit(Classifier(net, 10, workload.optimizer()), data)
    return {
        "recording_seconds": time.perf_counter() - started - drmad.outcome().reverse_seconds,
        "hypergradient": torch.cat([part.flatten() for part in drmad.hypergradients.values()]),
    }
