"""The base class of `DrMAD` and `Online`, and the file through which their results leave a spawned process."""

from __future__ import annotations

import copy
import os
import tempfile
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.inner_fits import start_from_scratch
from lightning_drmad.adapter.packages import LightningModule, Trainer
from lightning_drmad.adapter.trainers import spawns
from lightning_drmad.base.serialisation import from_bytes, to_bytes
from lightning_drmad.callbacks.fingerprint import Fingerprint, take_fingerprint
from lightning_drmad.callbacks.frozen import Frozen, GivenValues
from lightning_drmad.callbacks.plan import FitPlan, Task
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.injection import Observer
from lightning_drmad.fit.refusals import refuse_to_differentiate
from lightning_drmad.formats.stored_values import carrying, marks_of
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.kinds.kind import Hyperparameter
from lightning_drmad.objective.monitor import Goal, Mode, checked_mode, mode_of


class TuningCallback(Frozen, ABC):
    """The base class of the callbacks that take hypergradients. It adds an objective and a task to `Frozen`.

    The task's results, called findings, reach the user's own callback object even if the fit ran in spawned processes
    or with a deep copy of the callback.
    """

    def __init__(
        self,
        hyperparameters: Mapping[str, Hyperparameter] | None,
        monitor: str,
        mode: str | None,
        values: GivenValues,
    ) -> None:
        super().__init__(hyperparameters, values=values, first_weights=False)
        self.monitor, self.mode = monitor, checked_mode(mode)
        self._fit_mode: Mode | None = None
        self._given_plan: FitPlan | None = None
        self._fingerprint: Fingerprint | None = None
        self._findings: dict[str, Any] | None = None  # tensors and plain data
        self._assessment: dict[str, Any] | None = None
        self._finish_assessing: Callable[[], dict[str, Any]] | None = None
        self._spawned = SpawnedResult()
        self._originals: tuple[weakref.ref[TuningCallback], ...] = ()  # the callbacks that this is a deep copy of

    @property
    def values(self) -> dict[str, Tensor]:
        """The values by key, complete once a fit has begun. The next fit uses whatever this dict then holds."""
        self._receive_findings()
        return self._values

    @values.setter
    def values(self, values: GivenValues) -> None:
        self._receive_findings()
        self._replace_values(values)

    @abstractmethod
    def own_task(self) -> Task:
        """What this callback does in a fit that the user runs."""

    @property
    def _plan(self) -> FitPlan:
        return self._given_plan or FitPlan(self.own_task())

    @contextmanager
    def following(self, plan: FitPlan) -> Iterator[None]:
        """A context in which fits follow `plan`. It is for this library's outer loops."""
        self._given_plan = plan
        try:
            yield
        finally:
            self._given_plan = None

    def declarations(self, module: LightningModule) -> Declarations:
        declared = super().declarations(module)
        return declared.starting_off() if self._plan.starts_off else declared

    def _new_observer(self, feed: Feed, declared: Declarations, resumed: dict[str, Any]) -> Observer:
        return self._plan.task.new_observer(feed, declared, self._goal(), resumed)

    def _goal(self) -> Goal:
        return Goal(self.monitor, self._fit_mode or "min", self._plan.held_out, self._fit_mode is not None)

    def _saved(self) -> dict[str, Any] | None:
        # An outer loop never resumes a fit, so only its closing fit writes whole checkpoints.
        return None if self._plan.repeats and self._plan.task.has_findings else super()._saved()

    def _receive_findings(self) -> dict[str, Any] | None:
        """Take up anything that a spawned process has sent, and return the last fit's findings, if there are any."""
        if (sent := self._spawned.receive()) is not None:
            values, self._findings, self._fingerprint, self._assessment = sent
            self._replace_values(values)
        return self._findings

    def _has_results(self) -> bool:
        return self._receive_findings() is not None

    def receive_from_copy(self, values: Mapping[str, Tensor], findings: dict[str, Any]) -> None:
        """Adopt the results of a deep copy of this callback, since some packages fit with a copy."""
        self._replace_values(carrying({key: value.clone() for key, value in values.items()}, **marks_of(values)))
        self._findings = findings

    def fingerprint(self) -> Fingerprint | None:
        """The last fit's fingerprint, if its plan asked for one. It is meant for this library's outer loops."""
        self._receive_findings()
        return self._fingerprint

    def _observer(self, trainer: Trainer) -> Observer | None:
        """The observer of the running fit. It is None outside a fit, and before the first batch."""
        return self._injection.observer if self._injection and trainer.state.fn == "fit" else None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._spawned.in_a_worker = spawns(trainer)
        super().setup(trainer, pl_module, stage)
        if stage != "fit":
            return
        assert self._feed is not None
        plan = self._plan
        self._fingerprint = self._assessment = self._finish_assessing = None
        if plan.task.has_findings:
            self._findings = None
        if plan.repeats:
            start_from_scratch(self._feed.fit)
        if plan.watcher is not None:
            plan.watcher.at_setup(self._feed.fit)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._feed is not None
        super().on_fit_start(trainer, pl_module)
        fit, plan = self._feed.fit, self._plan
        if plan.watcher is not None:
            plan.watcher.at_start(fit)
        if plan.random_at_start is not None:
            plan.random_at_start.restore(fit.device)
        refuse_to_differentiate(fit)
        self._fit_mode = mode_of(fit, self.monitor, self.mode)
        plan.task.refuse_unsupported(fit, self.declarations(pl_module))
        if plan.takes_fingerprint:
            self._fingerprint = take_fingerprint(fit)
        if plan.assessor is not None and (injection := self._injection) is not None:
            self._finish_assessing = plan.assessor.watch(fit, self._goal(), lambda: injection.weights)

    def _assess(self) -> None:
        """Call it when training has ended, and the task is done."""
        finish, self._finish_assessing = self._finish_assessing, None
        if finish is not None:
            self._assessment = finish()

    def take_assessment(self) -> dict[str, Any] | None:
        """What the last fit's assessor found, if its plan had one. It is meant for this library's outer loops."""
        self._receive_findings()
        found, self._assessment = self._assessment, None
        return found

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().teardown(trainer, pl_module, stage)
        if stage == "fit" and spawns(trainer) and trainer.is_global_zero:
            self._spawned.send((self._values, self._findings, self._fingerprint, self._assessment))
        if stage == "fit":
            self._report_to_originals()

    def _report_to_originals(self) -> None:
        """Hand the values and findings to the callbacks that this one is a deep copy of."""
        if self._findings is not None:
            for original in filter(None, (reference() for reference in self._originals)):
                original.receive_from_copy(self._values, self._findings)

    def __deepcopy__(self, memo: dict[int, Any]) -> TuningCallback:
        if self._plan.repeats:  # a package may copy its callbacks, but the outer loop waits for this one
            return self
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(
            copy.deepcopy(self.__getstate__(), memo), _originals=(*self._originals, weakref.ref(self))
        )
        return duplicate

    def __getstate__(self) -> dict[str, Any]:
        self._receive_findings()
        return super().__getstate__() | {"_originals": (), "_finish_assessing": None}


class SpawnedResult:
    """Carries a result from a spawned process back to its parent, through a private temporary file.

    Copies of this object in other processes share the file's name. The file is made only if something is sent.
    """

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir()) / f"lightning-drmad-{uuid.uuid4().hex}"
        weakref.finalize(self, self._path.unlink, missing_ok=True)
        self.in_a_worker = False  # a worker never receives, or a slow rank could take the parent's result

    def send(self, content: Any) -> None:
        """Write tensors and plain data, atomically, for the parent to receive."""
        handle, draft = tempfile.mkstemp(dir=self._path.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(to_bytes(content))
        os.replace(draft, self._path)

    def receive(self) -> Any:
        """Return what was sent since the last call, or None."""
        if self.in_a_worker or not self._path.exists():
            return None
        content = from_bytes(self._path.read_bytes())
        self._path.unlink()
        return content
