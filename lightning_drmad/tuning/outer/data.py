"""The data of a tuning job."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Generator

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, is_a, overrides
from lightning_drmad.adapter.trainers import loaders_in, replaced_loaders
from lightning_drmad.errors import DrMADError
from lightning_drmad.training.loaders import generators_of

#: From the user's training and validation loaders to those that a fit gets.
Split = Callable[[Any, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Data:
    """The data arguments of `Trainer.fit`, and test data."""

    train: Any = None
    val: Any = None
    test: Any = None
    datamodule: LightningDataModule | None = None
    split: Split | None = None

    @classmethod
    def of(cls, train: Any, val: Any, test: Any, datamodule: LightningDataModule | None) -> Data:
        if is_a(train, "LightningDataModule"):
            return cls(None, val, test, train)
        return cls(train, val, test, datamodule)

    def sources(self) -> list[Any]:
        given = (data for data in (self.train, self.val) if data is not None)
        return [*(loader for data in given for loader in loaders_in(data)), self.datamodule]

    def generators(self) -> list[Any]:
        return [generator for generator in generators_of(self.sources()) if isinstance(generator, Generator)]

    def test_source(self, model: LightningModule) -> Any:
        """What to test on, or None."""
        if not overrides(model, "test_step"):
            if self.test is not None:
                raise DrMADError("Test data was given, but the model has no test_step. Add one that logs its metrics.")
            return None
        owners = (owner for owner in (self.datamodule, model) if overrides(owner, "test_dataloader"))
        return next(owners, None) if self.test is None else self.test

    @contextmanager
    def with_split(self, model: LightningModule) -> Iterator[Data]:
        """A DataModule or a model keeps its hooks, and deals once Lightning has set it up."""
        owner = self.datamodule or (model if self.train is None else None)
        if self.split is None:
            yield self
        elif owner is None:
            train, val = self.split(self.train, self.val)
            yield replace(self, train=train, val=val)
        else:
            hooks = _Hooks(owner, self.split)
            with replaced_loaders(owner, partial(hooks.take, 0), partial(hooks.take, 1)):
                yield self


class _Hooks:
    """One split serves both loader hooks, which may split at random on each call."""

    def __init__(self, owner: Any, split: Split) -> None:
        self._owner, self._split = owner, split
        self._loaders: tuple[Any, ...] = ()
        self._trained_on = False

    def take(self, part: int) -> Any:
        reloading = part == 0 and self._trained_on
        if reloading or not self._loaders:
            own = type(self._owner)
            self._loaders = self._split(own.train_dataloader(self._owner), own.val_dataloader(self._owner))
        self._trained_on |= part == 0
        return self._loaders[part]
