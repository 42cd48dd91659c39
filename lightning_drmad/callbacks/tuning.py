"""What the callbacks that take hypergradients share."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.packages import LightningModule, Trainer
from lightning_drmad.adapter.trainers import spawns
from lightning_drmad.callbacks.frozen import Frozen
from lightning_drmad.callbacks.spawned_result import SpawnedResult
from lightning_drmad.checks.direction import Mode, checked_mode, mode_of
from lightning_drmad.checks.fingerprint import Fingerprint, take_fingerprint
from lightning_drmad.checks.refusals import refuse_to_differentiate
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.training.injection import Observer


class Tuning(Frozen):
    """It has an objective, and findings that reach the caller even when the fit ran in spawned processes."""

    def __init__(
        self,
        hyperparameters: Mapping[str, Hyperparameter] | None,
        monitor: str,
        mode: str | None,
        values: Mapping[str, Tensor] | None,
    ) -> None:
        super().__init__(hyperparameters, values=values, first_weights=False)
        self.monitor, self.mode = monitor, checked_mode(mode)
        self._fit_mode: Mode = "min"
        self._fingerprint: Fingerprint | None = None
        self._findings: dict[str, Any] | None = None  # tensors and plain data
        self._spawned = SpawnedResult()
        self._originals: tuple[weakref.ref[Tuning], ...] = ()  # that this one is a deep copy of

    @property
    def values(self) -> dict[str, Tensor]:
        """The values by key, complete once a fit has begun. The next fit uses whatever this dict then holds."""
        self._receive()
        return self._values

    @values.setter
    def values(self, values: Mapping[str, Tensor]) -> None:
        self._receive()
        self._take(values)

    def _receive(self) -> dict[str, Any] | None:
        if (sent := self._spawned.receive()) is not None:
            values, self._findings, self._fingerprint = sent
            self._take(values)
        return self._findings

    def hear_from_copy(self, values: Mapping[str, Tensor], findings: dict[str, Any]) -> None:
        """A package may fit with a deep copy of the callback that it was given."""
        self._take({key: value.clone() for key, value in values.items()})
        self._findings = findings

    def fingerprint(self) -> Fingerprint | None:
        """For this library's outer loops: the last fit's, if its plan asked for one."""
        self._receive()
        return self._fingerprint

    def _observer(self, trainer: Trainer) -> Observer | None:
        """None outside a fit, and before its first batch."""
        return self._injection.observer if self._injection and trainer.state.fn == "fit" else None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._spawned.in_a_worker = spawns(trainer)
        super().setup(trainer, pl_module, stage)
        if stage == "fit":
            self._fingerprint = None
            if self._plan.purpose == "reverse":
                self._findings = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._feed is not None
        super().on_fit_start(trainer, pl_module)
        refuse_to_differentiate(self._feed.fit)
        self._fit_mode = mode_of(self._feed.fit, self.monitor, self.mode)
        if self._plan.takes_fingerprint:
            self._fingerprint = take_fingerprint(self._feed.fit, then_stop=self._plan.purpose == "probe")

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().teardown(trainer, pl_module, stage)
        if stage == "fit" and spawns(trainer) and trainer.is_global_zero:
            self._spawned.send((self._values, self._findings, self._fingerprint))
        if stage == "fit" and self._findings is not None:
            for original in filter(None, (reference() for reference in self._originals)):
                original.hear_from_copy(self._values, self._findings)

    def __deepcopy__(self, memo: dict[int, Any]) -> Frozen:
        twin = super().__deepcopy__(memo)
        if twin is not self:
            vars(twin)["_originals"] = (*self._originals, weakref.ref(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        self._receive()
        return super().__getstate__() | {"_originals": ()}
