"""The models, the synthetic data and the fit that the checks share. On a CPU everything is small."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import Online

CLASSES = 4


class Row(NamedTuple):
    """One line of the table. `passed` is None for a check that this device cannot make."""

    name: str
    passed: bool | None
    figures: str


@dataclass(frozen=True)
class Device:
    type: str

    @property
    def is_cuda(self) -> bool:
        return self.type == "cuda"

    def size(self, on_a_card: int, otherwise: int) -> int:
        return on_a_card if self.is_cuda else otherwise

    def clock(self) -> float:
        torch.get_device_module(self.type).synchronize()
        return time.perf_counter()


class Classifier(LightningModule):
    def __init__(self, net: nn.Module, lr: float = 1e-3, fused: bool | None = None) -> None:
        super().__init__()
        self.net, self.lr, self.fused = net, lr, fused

    def loss(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self.loss(batch)

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.loss(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW([p for p in self.parameters() if p.requires_grad], self.lr, fused=self.fused)


class Apply(nn.Module):
    def __init__(self, function: Callable[[Any], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Any) -> Tensor:
        return self.function(x)


def mean_over_tokens() -> nn.Module:
    return Apply(lambda x: x.mean(1))


def mlp(width: int, dropout: type[nn.Module] = nn.Dropout) -> nn.Module:
    hidden = [part for _ in range(2) for part in (nn.Linear(width, width), nn.GELU(), dropout(0.1))]
    return nn.Sequential(mean_over_tokens(), *hidden, nn.Linear(width, CLASSES))


def cnn(width: int, dropout: type[nn.Module] = nn.Dropout) -> nn.Module:
    def block() -> tuple[nn.Module, ...]:
        return nn.Conv1d(width, width, 3, padding=1), nn.BatchNorm1d(width), nn.ReLU(), dropout(0.1)

    ends = Apply(lambda x: x.mean(2)), nn.Linear(width, CLASSES)
    return nn.Sequential(Apply(lambda x: x.transpose(1, 2)), *block(), *block(), *ends)


def lstm(width: int) -> nn.Module:
    recurrent = nn.LSTM(width, width, 2, batch_first=True, dropout=0.1)
    return nn.Sequential(recurrent, Apply(lambda output: output[0].mean(1)), nn.Linear(width, CLASSES))


def transformer(width: int, layers: int = 2) -> nn.Module:
    heads = max(width // 64, 1)
    blocks = (
        nn.TransformerEncoderLayer(width, heads, 4 * width, 0.1, "gelu", batch_first=True, norm_first=True)
        for _ in range(layers)
    )
    return nn.Sequential(*blocks, mean_over_tokens(), nn.Linear(width, CLASSES))


def sequences(width: int, tokens: int = 8, rows: int = 32, batches: int = 32) -> list[DataLoader]:
    """Training and validation loaders. A class is the largest of the first features' means, and a tenth are wrong."""
    x = torch.randn(rows * (batches + 8), tokens, width)
    y = x.mean(1)[:, :CLASSES].argmax(1).where(torch.rand(len(x)) > 0.1, torch.randint(CLASSES, (len(x),)))
    parts = slice(8 * rows, None), slice(8 * rows)
    return [DataLoader(TensorDataset(x[part], y[part]), rows) for part in parts]


def new_trainer(device: Device, steps: int, *callbacks: Callback, **options: Any) -> Trainer:
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    usual: dict[str, Any] = {"max_steps": steps, "num_sanity_val_steps": 0, "check_val_every_n_epoch": None}
    usual["val_check_interval"] = steps * options.get("accumulate_grad_batches", 1)
    options = quiet | usual | options
    return Trainer(accelerator=device.type, devices=1, callbacks=list(callbacks), **options)


Job = Callable[[], tuple[Any, list[DataLoader]]]


def fit(device: Device, job: Job, steps: int, *callbacks: Callback, **options: Any) -> Trainer:
    """Fit the model that `job` builds, always from one seed. The fit ends with a validation."""
    torch.manual_seed(0)
    model, (train, val) = job()
    (trainer := new_trainer(device, steps, *callbacks, **options)).fit(model, train, val)
    return trainer


def loss_of(trainer: Trainer) -> float:
    return float(trainer.callback_metrics["val_loss"])


def made_and_skipped(online: Online) -> tuple[int, int]:
    """The updates that were made, and the pauses of any kind that failed."""
    history = online.result.history
    made = sum(entry["event"] == "update" and not entry["diverged"] for entry in history)
    return made, sum(entry["diverged"] for entry in history)


def warnings_of(online: Online) -> str:
    return " ".join(dict.fromkeys(text for entry in online.result.history for text in entry["warnings"]))


def against_plain(name: str, online: Online, tuned: Trainer, plain: Trainer, most_skipped: float = 0) -> Row:
    """A row that passes if the fit made its updates, and lost no more than a short fit's noise to the plain one."""
    made, skipped = made_and_skipped(online)
    works = made > 0 and skipped <= most_skipped * (made + skipped)
    figures = f"{made} updates, {skipped} skipped; loss {loss_of(tuned):.3f}, plain {loss_of(plain):.3f}"
    return Row(name, works and loss_of(tuned) < 1.1 * loss_of(plain), figures + f" {warnings_of(online)}" * (not works))
