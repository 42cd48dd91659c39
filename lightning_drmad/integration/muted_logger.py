"""What `self.logger` is while steps run outside the fit."""

from __future__ import annotations

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger


class _Muted(DummyLogger):
    """Accepts every call and writes nothing, but still knows its folders."""

    def __init__(self, logger: Logger) -> None:
        super().__init__()
        self._real = logger

    @property
    def save_dir(self) -> str | None:
        return self._real.save_dir

    @property
    def log_dir(self) -> str | None:
        return self._real.log_dir


def muted_loggers(trainer: Trainer) -> list[Logger]:
    return [_Muted(logger) for logger in trainer.loggers]
