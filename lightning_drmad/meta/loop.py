"""The outer loop that `MetaTrainer` and `HyperparameterServer` share."""

from __future__ import annotations

import os
import re
import signal
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.packages import Logger
from lightning_drmad.callbacks.drmad import DrMAD
from lightning_drmad.errors import DivergenceError, DrMADError, DrMADWarning
from lightning_drmad.meta.fits import Fits, Start, TrainerFactory
from lightning_drmad.meta.quiet import cheap_collections
from lightning_drmad.meta.state import TuningState, differences
from lightning_drmad.meta.trial import Trial
from lightning_drmad.meta.updates import OptimizerFactory, advance, retreat
from lightning_drmad.ranks import Ranks
from lightning_drmad.reporting.logs import Logs
from lightning_drmad.reporting.progress import Progress
from lightning_drmad.reporting.result import Result, history_entry, kinds_of, score
from lightning_drmad.training.exposure import expose

#: Runs one meta-step at the given values. It raises `DivergenceError` on every rank or on none.
Attempt = Callable[[int, dict[str, Tensor], Logs], Trial]


class OuterLoop:
    """Trains, differentiates and updates the values, again and again from the same first weights.

    Args:
        trainer_factory: Builds a new Trainer for each fit.
        drmad: The callback, which declares the hyperparameters and the reverse method.
        steps: Updates of the values. With the untuned step 0, that makes at most `steps + 1` fits.
        optimizer: Builds the meta-optimizer from a list of tensors. By default, `MetaAdam`.
        held_out: The fraction of validation examples kept from every hypergradient, to choose the best step by.
        patience: Stop after this many steps without a new best. None never stops early.
        state_path: A file to save to after each step, and to resume from if it exists.
        logger: One Lightning logger for the whole job, in place of the factory's.
        progress: Show a progress bar over the steps.
        identity: Further settings, such as a config, that must be the same on every rank and on resuming.
    """

    def __init__(
        self,
        trainer_factory: TrainerFactory,
        drmad: DrMAD,
        steps: int = 30,
        *,
        optimizer: OptimizerFactory | None = None,
        held_out: float = 0.2,
        patience: int | None = 10,
        state_path: str | os.PathLike[str] | None = None,
        logger: Logger | None = None,
        progress: bool = True,
        identity: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(drmad, DrMAD):
            raise DrMADError(f"The second argument must be a DrMAD callback; got {drmad!r}.")
        if not isinstance(steps, int) or steps < 0:
            raise DrMADError(f"steps must be a whole number, 0 or more; got {steps!r}.")
        if not 0 <= held_out < 1:
            raise DrMADError(f"held_out is a fraction, at least 0 and below 1; got {held_out!r}.")
        if patience is not None and patience < 1:
            raise DrMADError(f"patience must be at least 1, or None; got {patience!r}.")
        if optimizer is not None and not callable(optimizer):
            raise DrMADError("optimizer= takes a function, such as lambda values: torch.optim.Adam(values, lr=0.1).")
        self.trainer_factory, self.drmad, self.steps, self.optimizer = trainer_factory, drmad, steps, optimizer
        self.held_out, self.patience, self.state_path = held_out, patience, state_path
        self.logger, self.progress, self.identity = logger, progress, dict(identity or {})

    def _tune(self, fits: Fits, ranks: Ranks, attempt: Attempt, *, own_randomness: bool, **identity: Any) -> Result:
        declared = self.drmad.declarations(fits.model)
        state = self._first_state(fits, ranks, self._identity(fits) | _as_text(identity))
        random, generators = state.randomness[ranks.rank % len(state.randomness) if own_randomness else 0]
        fits.start = Start(state.first_weights, random, generators)
        leading = ranks.rank == 0
        logs = Logs(self.logger if leading else None, state.history)
        with cheap_collections(), Progress(self.steps, state.history, visible=self.progress and leading) as progress:
            while not self._finished(state):
                trial = self._take_step(state, attempt, logs, declared)
                self._save(state, ranks)
                logs.step_done(state.history[-1], trial.values, trial.hypergradients)
                progress.step_done(state.history[-1], state.best_step)
                if any(ranks.gather(fits.terminated())):
                    raise SystemExit(128 + signal.SIGTERM)

        if fits.model.load_state_dict(state.best_weights, strict=False).unexpected_keys:
            raise DrMADError(
                "Tuning had already finished, so no fit has built the layers that the best weights belong to. "
                "Call the model's setup first, or raise steps."
            )
        self.drmad.values = {key: value.clone() for key, value in state.best_values.items()}
        expose(fits.model, declared, self.drmad.values)
        result = Result(state.best_values, state.history, state.best_step, kinds_of(declared))
        logs.job_done(result)
        return result

    def _identity(self, fits: Fits) -> dict[str, str]:
        shapes = {f"shape of {name}": shape for name, shape in fits.shapes().items()}
        declared = {f"hyperparameter {name}": kind for name, kind in self.drmad.declarations(fits.model).items()}
        own = {"model": type(fits.model).__name__, "monitor": self.drmad.monitor, "held_out": self.held_out}
        trainer = fits.first_trainer
        return _as_text(
            own | shapes | declared | {"max_steps": trainer.max_steps, "max_epochs": trainer.max_epochs} | self.identity
        )

    def _first_state(self, fits: Fits, ranks: Ranks, identity: dict[str, str]) -> TuningState:
        """Rank 0's, saved or new. Only it needs to see the file."""
        plan = {"steps": self.steps, "patience": self.patience, "reverse": type(self.drmad.reverse).__name__}
        plans = ranks.gather(identity | _as_text(plan))
        for rank, other in enumerate(plans):
            if changes := differences(plans[0], other):
                raise DrMADError(
                    f"Ranks 0 and {rank} started with different configs ({changes}). Give every rank the same "
                    "command, and seed any sampler that chooses settings."
                )
        randomness = ranks.gather((fits.start.random, fits.start.generators))
        values = {key: value.detach().cpu() for key, value in self.drmad.values.items()}
        state = TuningState(identity, fits.start.weights, randomness, values)
        with ranks.together():
            if ranks.rank == 0 and self.state_path is not None and Path(self.state_path).exists():
                state = TuningState.load(self.state_path, identity)
        return TuningState(**ranks.from_first(vars(state)))

    def _finished(self, state: TuningState) -> bool:
        done = len(state.history) - 1
        return done >= self.steps or (self.patience is not None and done - state.best_step >= self.patience)

    def _take_step(self, state: TuningState, attempt: Attempt, logs: Logs, declared: Mapping[str, Any]) -> Trial:
        step, started = len(state.history), time.perf_counter()
        try:
            trial = attempt(step, state.values, logs)
        except DivergenceError as error:
            if step == 0:
                raise
            trial = Trial(state.values, {}, {"diverged": True, "warnings": [str(error)]})
        entry = history_entry(step, trial.values, trial.measures, time.perf_counter() - started)
        if step > 0 and not entry["diverged"]:
            untuned = state.history[0]["val_loss"]
            entry["diverged"] = entry["val_loss"] > untuned + abs(untuned)
        if step == 0 and self.held_out and entry["held_out_loss"] is None:
            warnings.warn(
                "The validation data has too few batches or examples to hold any out, so the best step is chosen on "
                "the data it was tuned on. Use a map-style dataset or more batches.",
                DrMADWarning,
                stacklevel=1,
            )
        state.history.append(entry)
        state.values = trial.values
        if entry["diverged"]:
            entry["warnings"].append("This step diverged. It was rolled back, and later steps are half as long.")
            retreat(state)
            return trial
        if step == 0 or score(entry) < score(state.history[state.best_step]):
            state.best_step, state.best_values, state.best_weights = step, trial.values, trial.weights
        advance(state, trial.hypergradients, declared, self.optimizer)
        return trial

    def _save(self, state: TuningState, ranks: Ranks) -> None:
        with ranks.together():
            if ranks.rank == 0 and self.state_path is not None:
                state.save(self.state_path)


def _as_text(settings: Mapping[str, Any]) -> dict[str, str]:
    return {name: re.sub(r" at 0x[0-9a-f]+", "", repr(value)) for name, value in settings.items()}
