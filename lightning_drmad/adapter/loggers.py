"""Access to Lightning's W&B, TensorBoard and CSV loggers, and ways to mute a logger or keep it open across fits."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from lightning_drmad.adapter.packages import Logger, Trainer, beside, is_a
from lightning_drmad.base.patches import shadowed

LogMetrics = Callable[[Any, int | None], None]


def say(trainer: Trainer, message: str) -> None:
    """Print a message as one of Lightning's own notes, so that whatever silences those silences it too."""
    beside(trainer, "utilities.rank_zero.rank_zero_info")(message)


def wandb_run(logger: Logger | None, *, start: bool = True) -> Any:
    """A W&B logger's run; None for any other logger, or for a run that has not begun if `start` is off."""
    if not is_a(logger, "loggers.WandbLogger") or (not start and logger._experiment is None):  # type: ignore[union-attr]
        return None
    return logger.experiment  # type: ignore[union-attr]


def tensorboard_writer(logger: Logger | None) -> Any:
    """A TensorBoard logger's `SummaryWriter`; None for any other logger."""
    return logger.experiment if is_a(logger, "loggers.TensorBoardLogger") else None  # type: ignore[union-attr]


def latest_csv(logger: Logger) -> Path | None:
    """The `metrics.csv` of the latest version in a CSV logger's folder.

    It is None for any other logger, for one whose version is already set, and if there is no such file.
    """
    if not is_a(logger, "loggers.CSVLogger") or logger._version is not None:  # type: ignore[attr-defined]
        return None
    path = Path(str(logger.root_dir), f"version_{logger._get_next_version() - 1}", "metrics.csv")  # type: ignore[attr-defined]
    return path if path.is_file() else None


def append_to_csv(logger: Any, path: Path, columns: list[str]) -> None:
    """Makes a CSV logger append to the existing file at `path`, whose header is `columns`.

    Lightning's writer deletes any file that it finds, so it is built in a temporary folder and then pointed here.
    """
    logger._version = int(path.parent.name.removeprefix("version_"))
    with tempfile.TemporaryDirectory() as elsewhere:
        writer = logger._experiment = beside(logger, "loggers.csv_logs.ExperimentWriter")(elsewhere)
    writer.log_dir, writer.metrics_file_path, writer.metrics_keys = str(path.parent), str(path), columns


@contextmanager
def kept_open(logger: Logger, log_metrics: LogMetrics) -> Iterator[None]:
    """A context in which `logger`'s rows go to `log_metrics`, and the end of a fit flushes it but does not close it."""
    with shadowed(logger, "log_metrics", log_metrics), shadowed(logger, "finalize", lambda status: logger.save()):
        yield


@cache
def _muted_class(dummy: type) -> type:
    """The class of muted loggers, built on the `DummyLogger` of one of Lightning's two packages."""

    class Muted(dummy):
        """A logger that accepts every call and writes nothing, but reports the real one's class, name and folders."""

        def __init__(self, logger: Logger) -> None:
            super().__init__()
            self._real = logger

        @property  # type: ignore[misc]
        def __class__(self) -> type:
            return self._real.__class__  # users' hooks may ask which logger they have

        def __reduce__(self) -> tuple[Any, ...]:
            return muted, (self._real,)

        @property
        def name(self) -> str | None:
            return self._real.name

        @property
        def version(self) -> int | str | None:
            return self._real.version

        @property
        def save_dir(self) -> str | None:
            return self._real.save_dir

        @property
        def log_dir(self) -> str | None:
            return self._real.log_dir

    return Muted


def muted(logger: Logger) -> Logger:
    """A stand-in for `logger` that writes nothing."""
    return _muted_class(beside(logger, "loggers.logger.DummyLogger"))(logger)


def muted_loggers(trainer: Trainer) -> list[Logger]:
    return [muted(logger) for logger in trainer.loggers]
