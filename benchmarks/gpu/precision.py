"""Checks that half precision and TF32 neither skip updates nor drown their hypergradients."""

from __future__ import annotations

import copy
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins import MixedPrecision
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.gpu import fits
from benchmarks.gpu.fits import Classifier, Device, Row, fit, sequences
from lightning_drmad import L2, DropoutRate, Online


def _float16(device: Device, scale: float = 2.0**16) -> MixedPrecision:
    return MixedPrecision("16-mixed", device.type, torch.amp.GradScaler(device.type, init_scale=scale))


def accumulation(device: Device, *, fused: bool) -> Iterator[Row]:
    width = device.size(128, 8)
    for batches in (1, 16, 32) if device.is_cuda else (16,):

        def run(*callbacks: Callback, batches: int = batches) -> Any:
            # A long fit's scaler settles just short of an overflow. A high start takes a short fit's there too.
            options = {"plugins": [_float16(device, 2.0**19 * batches)], "accumulate_grad_batches": batches}
            job = lambda: (Classifier(fits.mlp(width), 3e-3, fused), sequences(width))  # noqa: E731
            return fit(device, job, device.size(100, 30), *callbacks, **options)

        name = f"16-mixed: {batches} accumulated, {'fused' if fused else 'unfused'}"
        yield fits.against_plain(name, online := Online(), run(online), run(), most_skipped=0.1)


class _PerPixel(Classifier):
    """It predicts a small residual for each pixel, and keeps the last gradient that validation gave its first layer."""

    def __init__(self, seen: list[Any]) -> None:
        super().__init__(nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3)), 1e-4)
        self._note = lambda *found: seen.append(found)
        for parameter in self.net[-1].parameters():  # type: ignore[index]
            parameter.data *= 0.1

    def loss(self, batch: list[Tensor]) -> Tensor:
        hidden = self.net[0](batch[0])  # type: ignore[index]
        if hidden.requires_grad and not self.training:
            hidden.register_hook(partial(self._note, copy.deepcopy(self.net), batch))
        return nn.functional.mse_loss(self.net[1:](hidden), batch[1])  # type: ignore[index]


def underflow(device: Device) -> Iterator[Row]:
    seen: list[Any] = []

    def job() -> tuple[Classifier, list[DataLoader]]:
        x = torch.randn(24, device.size(256, 64) ** 2, 3)
        return _PerPixel(seen), [DataLoader(TensorDataset(part, 0.02 * part), 2) for part in x.split(12)]

    fit(device, job, 30, Online({"l2": L2()}), plugins=[_float16(device)])
    net, (x, y), found = seen[-1]
    (exact,) = torch.autograd.grad(nn.functional.mse_loss(net[1:](hidden := net[0](x)), y), hidden)
    cosine = float(torch.cosine_similarity(found.flatten().cpu().double(), exact.flatten().cpu().double(), 0, 1e-30))
    yield Row("16-mixed: a loss for each pixel", cosine > 0.99, f"The validation gradient's cosine is {cosine:.3f}")


class _SameMasks(nn.Dropout):
    """CUDA's masks depend on the dtype."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.float()).to(input.dtype)


def _transformer(width: int, dropout: type[nn.Module]) -> nn.Module:
    net = fits.transformer(width, 4)
    for layer in net.modules():
        if isinstance(layer, nn.TransformerEncoderLayer):
            layer.self_attn.dropout = 0.0
            layer.dropout, layer.dropout1, layer.dropout2 = (dropout(0.1) for _ in range(3))  # type: ignore[assignment]
    return net


def _allow_tf32(allowed: bool) -> None:
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = allowed


class _OnlyInPauses(MixedPrecision):
    """Training itself stays in float32, so that every fit has the same weights."""

    @contextmanager
    def train_step_context(self) -> Iterator[None]:
        yield


class _TF32InPauses(Callback):
    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        _allow_tf32(True)
        trainer.precision_plugin.train_step_context = self._without

    @contextmanager
    def _without(self) -> Iterator[None]:
        _allow_tf32(False)
        yield


class _Hypergradients(DummyLogger):
    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, dict[int, list[float]]] = {"dropout": {}, "l2": {}}

    def log_metrics(self, metrics: dict[str, float], step: int = 0) -> None:  # type: ignore[override]
        for name, by_step in self.found.items():
            if row := [x for key, x in metrics.items() if f"hypergradients/{name}" in key and key.endswith("/mean")]:
                by_step[step] = row


def _hypergradients(device: Device, net: Callable[..., nn.Module], lr: float, precision: str) -> _Hypergradients:
    def pinned(number: float) -> dict[str, Any]:
        return {"init": number, "bounds": (number * (1 - 1e-9), number * (1 + 1e-9))}

    _allow_tf32(False)
    width, logger = device.size(256, 32), _Hypergradients()
    callbacks: list[Callback] = [Online({"dropout": DropoutRate(**pinned(0.1)), "l2": L2(**pinned(1e-4))}, max_cost=4)]
    scaler = torch.amp.GradScaler(device.type) if precision == "16-mixed" else None
    plugins = [_OnlyInPauses(precision, device.type, scaler)] if "mixed" in precision else None  # type: ignore[arg-type]
    callbacks += [_TF32InPauses()] * (precision == "TF32")
    job = lambda: (Classifier(net(width, _SameMasks), lr), sequences(width))  # noqa: E731
    fit(device, job, device.size(100, 30), *callbacks, plugins=plugins, logger=logger)
    return logger


def rounding(device: Device, *, model: str) -> Iterator[Row]:
    net = {"transformer": _transformer, "CNN": fits.cnn}[model]
    rates, precisions = (1e-3, 5e-5), ("TF32", "bf16-mixed", "16-mixed") if device.is_cuda else ("bf16-mixed",)
    exact = {lr: _hypergradients(device, net, lr, "32-true").found for lr in rates}
    for precision in precisions:
        rounded = {lr: _hypergradients(device, net, lr, precision).found for lr in rates}
        cosines = {
            f"{name} at {lr:g}": _median_cosine(exact[lr][name], rounded[lr][name])
            for lr, name in product(rates, ("dropout", "l2"))
        }
        figures = ", ".join(f"{name}: {cosine:.2f}" for name, cosine in cosines.items())
        yield Row(f"Rounding: {model}, {precision}", min(cosines.values()) >= 0.9, f"Cosines to float32: {figures}")


def _median_cosine(first: dict[int, list[float]], second: dict[int, list[float]]) -> float:
    pairs = (torch.tensor([first[step], second[step]], dtype=torch.float64) for step in first.keys() & second.keys())
    return statistics.median(float(torch.cosine_similarity(a, b, 0, 1e-30)) for a, b in pairs)
