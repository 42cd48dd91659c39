"""The data of a tuning, whether it comes from loaders, a DataModule or the model's own hooks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Generator

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, is_a, overrides
from lightning_drmad.adapter.trainers import loaders_in, replaced_loaders
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.fit.loaders import generators_of

#: From the user's training and validation loaders to those that a fit gets.
Split = Callable[[Any, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Data:
    """The data arguments of `Trainer.fit`, with any test data and any `split` to apply to the loaders."""

    train: Any = None
    val: Any = None
    test: Any = None
    datamodule: LightningDataModule | None = None
    split: Split | None = None

    @classmethod
    def of(cls, train: Any, val: Any, test: Any, datamodule: LightningDataModule | None) -> Data:
        """Build it from the user's arguments. As in `Trainer.fit`, a DataModule may stand in place of `train`."""
        if is_a(train, "LightningDataModule"):
            return cls(None, val, test, train)
        return cls(train, val, test, datamodule)

    def sources(self) -> list[Any]:
        """The training and validation loaders that were given, followed by the DataModule or None."""
        given = (data for data in (self.train, self.val) if data is not None)
        return [*(loader for data in given for loader in loaders_in(data)), self.datamodule]

    def generators(self) -> list[Any]:
        """The torch generators that belong to the sources."""
        return [generator for generator in generators_of(self.sources()) if isinstance(generator, Generator)]

    def test_source(self, model: LightningModule) -> Any:
        """What to test on: the given test data, else the DataModule or model that has some, else None."""
        if not overrides(model, "test_step"):
            if self.test is not None:
                raise DrMADError("Test data was given, but the model has no test_step. Add one that logs its metrics.")
            return None
        owners = (owner for owner in (self.datamodule, model) if overrides(owner, "test_dataloader"))
        return next(owners, None) if self.test is None else self.test

    @contextmanager
    def with_split(self, model: LightningModule) -> Iterator[Data]:
        """A context that gives the data for one fit, with `split` applied.

        Loaders are split at once. A DataModule or a model has its loader hooks wrapped instead, since those work only
        after Lightning has set it up.
        """
        owner = self.datamodule or (model if self.train is None else None)
        if self.split is None:
            yield self
        elif owner is None:
            train, val = self.split(self.train, self.val)
            yield replace(self, train=train, val=val)
        else:
            hooks = _SplitHooks(owner, self.split)
            with replaced_loaders(owner, partial(hooks.take, 0), partial(hooks.take, 1)):
                yield self


class _SplitHooks:
    """Stands in for the two loader hooks of a DataModule or model, and returns their loaders after `split`.

    One call of the owner's hooks serves both, because they may divide the data at random on each call.
    """

    def __init__(self, owner: Any, split: Split) -> None:
        self._owner, self._split = owner, split
        self._loaders: tuple[Any, ...] = ()
        self._trained_on = False

    def take(self, part: int) -> Any:
        """The training loader for `part` 0, or the validation loader for 1. Reloading the former splits afresh."""
        reloading = part == 0 and self._trained_on
        if reloading or not self._loaders:
            own = type(self._owner)
            self._loaders = self._split(own.train_dataloader(self._owner), own.val_dataloader(self._owner))
        self._trained_on |= part == 0
        return self._loaders[part]
