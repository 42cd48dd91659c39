"""What the outer loop needs from a way of running fits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.inner_fits import leaves_files
from lightning_drmad.adapter.packages import LightningModule
from lightning_drmad.callbacks.drmad import DrMAD
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.meta.fits import Fits
from lightning_drmad.meta.start import Start
from lightning_drmad.meta.trial import Trial
from lightning_drmad.ranks import Ranks
from lightning_drmad.reporting.logs import Logs


@dataclass(frozen=True)
class Request:
    """One fit, or one for each client, on the data of meta-step `step`."""

    step: int
    values: Mapping[str, Tensor]
    plan: FitPlan
    logs: Logs
    #: For the closing fit, which keeps its files: the chosen step's entry in the history.
    closes: Mapping[str, Any] | None = None


class Job(ABC):
    #: Each rank has a random state of its own.
    own_randomness = True
    #: A fit that tunes as `Online` does can stand for the job's.
    can_scout = True
    #: Every step has the same training and validation examples.
    fixed_split = True
    refits = False
    start: Start

    def __init__(self, drmad: DrMAD, ranks: Ranks) -> None:
        self.drmad, self.ranks = drmad, ranks
        self._replays_bitwise: bool | None = None

    @property
    @abstractmethod
    def model(self) -> LightningModule | None:
        """None until a fit has shown it."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What is known, before any fit, of the set-up that a saved state belongs to."""

    @abstractmethod
    def run(self, request: Request) -> Trial:
        """It raises `DivergenceError` on every rank or on none."""

    def declared(self) -> dict[str, Hyperparameter]:
        return self.drmad.declarations(self.model) if self.model else self.drmad.hyperparameters or {}

    def leaves_files(self) -> bool:
        """Whether only a closing fit would leave them."""
        return False

    def terminated(self) -> bool:
        return False

    def _planned(self, request: Request) -> FitPlan:
        """Hand the callback its values for the next fit."""
        self.drmad.values = {key: value.clone() for key, value in request.values.items()}
        return replace(request.plan, replays_bitwise=self._replays_bitwise)

    def _found(self, plan: FitPlan) -> Trial:
        """What the fit just run left with the callback."""
        outcome = self.drmad.outcome() if plan.purpose == "reverse" else None
        if outcome is not None:
            self._replays_bitwise = outcome.replays_bitwise
            self.start.weights.update({name: tensor.cpu() for name, tensor in outcome.first_lazy_values.items()})
        return Trial.of(self.drmad.values, outcome, self.drmad.fingerprint())


class FactoryJob(Job):
    """Its Trainers come from the user's factory."""

    def __init__(self, drmad: DrMAD, ranks: Ranks, fits: Fits) -> None:
        super().__init__(drmad, ranks)
        self.fits, self.start = fits, fits.start
        self._leaves_files = leaves_files(fits.first_trainer)

    @property
    def model(self) -> LightningModule:
        return self.fits.model

    def leaves_files(self) -> bool:
        return self._leaves_files

    def terminated(self) -> bool:
        return self.fits.terminated
