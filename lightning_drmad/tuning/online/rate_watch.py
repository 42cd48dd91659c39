"""Compares the present weights with earlier ones, and sends the fit back if its learning rate has done harm."""

from __future__ import annotations

import time

import torch

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.errors import NoLoss
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.training.lean_sandbox import LeanSandbox
from lightning_drmad.training.randomness import preserved_randomness
from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online import advice
from lightning_drmad.tuning.online.blow_up import Trouble
from lightning_drmad.tuning.online.pause import Pauses
from lightning_drmad.tuning.online.planner import Planner
from lightning_drmad.tuning.online.rate import RateSteering
from lightning_drmad.tuning.online.recent import Batch
from lightning_drmad.tuning.online.shifted import arguments_for
from lightning_drmad.tuning.online.update_log import UpdateLog


class RateWatch:
    """Measures the losses that `rate` asks for. `sign` is −1 for an objective that is to be raised, and otherwise 1."""

    def __init__(
        self, fit: Fit, rate: RateSteering, pauses: Pauses, planner: Planner, log: UpdateLog, sign: float
    ) -> None:
        self._fit, self._rate, self._pauses, self._planner, self._log = fit, rate, pauses, planner, log
        self._sign = sign

    def goes_back_from_trouble(self, weights: TrainedWeights, batch: Batch) -> bool:
        """Go back to the last good weights if the training loss is in trouble, and return whether it was."""
        rate, planned = self._rate, self._planner.schedule.planned
        if (trouble := rate.suspicion(planned)) is None:
            return False

        def confirmed(sandbox: LeanSandbox, objective: Objective) -> bool:
            @torch.no_grad()
            def training_loss() -> float:
                with preserved_randomness(self._fit.device):
                    return self._fit.ranks.mean([float(sandbox.loss(*arguments_for(sandbox, batch)))])[0]

            def value() -> float:
                return self._sign * objective.value(self._planner.fixed_sample())

            return rate.confirms(trouble, training_loss if trouble is Trouble.BLOW_UP else value)

        started, before = time.perf_counter(), rate.peak_rate()
        try:
            if not self._pauses.run(weights, batch, confirmed) or rate.gives_up_on(trouble):
                return False
        except NoLoss:
            return False
        rate.go_back(trouble, planned)
        message = advice.about_going_back(trouble, self._fit.trainer.global_step, before, rate.peak_rate())
        self._log.add_entry({}, {"diverged": True, "warnings": [message]}, started)
        return True

    def watch_overfitting(self, value: float) -> None:
        """Take an update's objective on the fixed sample. After the last, go back if it was once far better."""
        started, before = time.perf_counter(), self._rate.peak_rate()
        if self._rate.note_objective(self._sign * value, is_last=self._planner.next_update is None):
            message = advice.about_overfitting(self._fit.trainer.global_step, before, self._rate.peak_rate())
            self._log.add_entry({}, {"warnings": [message]}, started)
