"""The job that calls a user's own function for each fit, for packages that build their own Trainer."""

from __future__ import annotations

import gc
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import LightningModule
from lightning_drmad.adapter.trainers import as_test_metrics
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.callbacks.tuning_callback import TuningCallback
from lightning_drmad.fit.module_state import ModuleState
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.meta.job import Job, Request, Trial
from lightning_drmad.meta.start import ExternalState, Start, weights_of


class FunctionJob(Job):
    """A job in which each fit is one call of `function`, which is handed the callback.

    The job is also each fit's `Watcher`. That is how it finds the model, and resets it to the first fit's weights.
    """

    def __init__(self, callback: TuningCallback, function: Callable[[Any], Any]) -> None:
        super().__init__(callback, Ranks())
        self._function, self.start = function, Start({}, tuple(RandomState.now()))
        self._optimizers = ExternalState((), ())
        self._fit: Fit | None = None
        self._module_state: ModuleState | None = None
        self._device_random: RandomState | None = None
        self._fits_seen = 0

    @property
    def model(self) -> LightningModule | None:
        return self._fit.module if self._fit else None

    def identity(self) -> dict[str, Any]:
        return {"model": "built by a function"}

    def terminated(self) -> bool:
        return self._fit is not None and self._fit.trainer.received_sigterm

    def at_setup(self, fit: Fit) -> None:
        if fit.ranks.size > 1:
            raise DrMADError("The function must train on one device. For DDP, pass a model and a trainer_factory.")
        self._fit, self._module_state = fit, ModuleState(fit.module)
        self._fits_seen += 1

    def at_start(self, fit: Fit) -> None:
        self._optimizers.at_start(fit)
        self._device_random = self._device_random or RandomState.now(fit.device)  # only now is the device known
        self._device_random.restore(fit.device)
        if not self.start.weights:
            self.start.weights.update(weights_of(fit.module))
        try:
            fit.module.load_state_dict(self.start.weights, strict=False)
        except RuntimeError as error:
            raise DrMADError(
                "The function built another model than in the first fit of this tuning. Build the same one each time; "
                f"if the first fit is in a saved state, use another state_path. {error}"
            ) from error

    def run(self, request: Request) -> Trial:
        random = RandomState(*self.start.random)
        self._set_values(request.values)
        plan = replace(request.plan, random_at_start=random, watcher=self)
        if self._module_state is not None and self.model is not None:  # the function may keep its model
            self._module_state.restore()
            self.model.to(self.model.device)
            self.model.load_state_dict(self.start.weights, strict=False)
        gc.collect()
        self._optimizers.restore()
        random.restore()
        self._fits_seen = 0
        with self.callback.following(plan):
            returned = self._function(self.callback)
        if not self._fits_seen or self.model is None:
            raise DrMADError(
                "The function ran no fit with the callback that it was handed. Put that callback among the Trainer's, "
                "on one device, and call fit inside the function."
            )
        trial = self._collect_trial(plan)
        self._keep_weights(trial)
        if isinstance(returned, Mapping):
            trial.measures |= as_test_metrics({k: x for k, x in returned.items() if _is_number(x)})
        return trial


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)
