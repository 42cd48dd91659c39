"""How a workload is trained, and scored as its user would score it: by its best checkpoint, without any callback."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.cases import Figures, timed
from benchmarks.workloads.averaging import BestAverage, State
from benchmarks.workloads.base import Parts, Settings, Workload

_VALIDATIONS = 20
#: A patient fit may take ten times the steps, and validates five times in each usual length.
_PATIENT_LENGTHS, _PATIENT_VALIDATIONS, _PATIENCE = 10, 5, 3


@dataclass(frozen=True)
class Training:
    """One workload with one choice of settings."""

    workload: type[Workload]
    folder: Path
    settings: Settings
    #: Whether it trains until validation stops improving, which suits only a constant rate.
    patient: bool = False
    #: What chooses the best checkpoint.
    monitor: str = "val_loss"
    precision: Any = "32-true"
    is_compiled: bool = False

    def fit(self, seed: int, *callbacks: Callback) -> Figures:
        with TemporaryDirectory() as checkpoints:
            best = ModelCheckpoint(checkpoints, monitor=self.monitor)
            model, seconds = self._trained(seed, [*callbacks, best])
            kept = torch.load(best.best_model_path, weights_only=False)["state_dict"]
        return self._figures(model, kept, seconds)

    def tuned_fit(self, new_tuner: Callable[[Callable[[], Trainer]], Any], seed: int) -> Figures:
        """A tuning of several fits. `new_tuner` takes the function that builds their Trainers."""
        train, val, _ = self.loaders(seed)
        torch.manual_seed(seed)
        model, numbers, started = self.model(), count(), time.process_time()
        with TemporaryDirectory() as folder:
            tuner = new_tuner(lambda: self.trainer(ModelCheckpoint(f"{folder}/{next(numbers)}", monitor=self.monitor)))
            verdict = tuner.fit(model, train, val).verdict
        figures = self._figures(model, model.state_dict(), time.process_time() - started)
        return replace(figures, verdict=verdict, last=None)

    def averaged_fit(self, seed: int) -> Figures:
        """The plain fit, of which the best averaged or raw weights are kept."""
        spare = self.model()
        _, val, _ = self.loaders(seed)

        def validation_loss(state: State) -> float:
            spare.load_state_dict(state)
            return _loss_and_error(spare, val)[0]

        averages = BestAverage(validation_loss)
        model, seconds = self._trained(seed, [averages])
        return self._figures(model, averages.best, seconds)

    def model(self) -> Workload:
        return self.workload(self.folder, self.settings)

    def loaders(self, seed: int = 0) -> tuple[DataLoader, DataLoader, DataLoader]:
        """For training, validation and test. The seed sets the order of training alone."""
        train, val, test = (TensorDataset(*part) for part in _parts(self.workload.read, self.folder))
        order = torch.Generator().manual_seed(seed)
        return (
            DataLoader(train, self.settings.batch, shuffle=True, drop_last=True, generator=order),
            DataLoader(val, self.settings.val_batch),
            DataLoader(test, self.settings.val_batch),
        )

    def trainer(self, *callbacks: Callback) -> Trainer:
        steps = self.settings.steps
        stopping = [EarlyStopping("val_loss", patience=_PATIENCE)] if self.patient else []
        return Trainer(
            max_steps=steps * (_PATIENT_LENGTHS if self.patient else 1) * (2 if self.settings.second_lr else 1),
            precision=self.precision,
            val_check_interval=steps // (_PATIENT_VALIDATIONS if self.patient else _VALIDATIONS),
            check_val_every_n_epoch=None,
            callbacks=[*callbacks, *stopping],
            accelerator="cpu",
            logger=False,
            num_sanity_val_steps=0,
            enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
        )

    def _trained(self, seed: int, callbacks: list[Callback]) -> tuple[Workload, float]:
        train, val, _ = self.loaders(seed)
        torch.manual_seed(seed)
        model = self.model()
        if self.is_compiled:  # Lightning's own `log` cannot be part of a whole graph
            torch.compiler.reset()
            model.loss_and_error = torch.compile(model.loss_and_error, fullgraph=True)  # type: ignore[method-assign]
        # oneDNN's LSTM fails in bfloat16 on a processor that has no instructions for it.
        with torch.backends.mkldnn.flags(enabled=False) if self.precision == "bf16-mixed" else nullcontext():
            return model, timed(self.trainer(*callbacks).fit, model, train, val)

    def _figures(self, trained: Workload, state: State, seconds: float) -> Figures:
        _, val, test = self.loaders()
        kept = self.model()
        kept.load_state_dict(state)
        test_loss, error = _loss_and_error(kept, test)
        return Figures(
            test=test_loss,
            val=_loss_and_error(kept, val)[0],
            error=error,
            last=_loss_and_error(trained, test)[0],
            steps=trained.global_step,
            seconds=seconds,
        )


@cache
def _parts(read: Callable[[Path], Parts], folder: Path) -> Parts:
    return read(folder)


@torch.no_grad()
def _loss_and_error(model: Workload, loader: DataLoader) -> list[float]:
    """Each batch counts by its size, as in Lightning's own means."""
    model.eval()
    rows = torch.tensor([[len(batch[0]), *map(float, model.loss_and_error(batch))] for batch in loader])
    sizes, scores = rows[:, :1], rows[:, 1:]
    return ((sizes * scores).sum(0) / sizes.sum()).tolist()
