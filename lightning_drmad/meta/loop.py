"""The outer loop that `MetaTrainer` and `HyperparameterServer` share: its settings, resuming, stopping and result."""

from __future__ import annotations

import os
import re
import signal
import warnings
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.packages import Logger
from lightning_drmad.base.errors import DrMADError, DrMADWarning
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.callbacks.fingerprint import differences
from lightning_drmad.drmad.drmad_callback import DrMAD
from lightning_drmad.formats.stored_values import carrying, marks_of
from lightning_drmad.meta.budget_run import BudgetRun
from lightning_drmad.meta.conclusion import conclusion_of
from lightning_drmad.meta.fits import TrainerFactory
from lightning_drmad.meta.job import Job
from lightning_drmad.meta.meta_step import OptimizerFactory
from lightning_drmad.meta.quiet import cheap_collections
from lightning_drmad.meta.state import TuningState, another_set_up
from lightning_drmad.meta.tuning_run import TuningRun
from lightning_drmad.online.online_callback import Online
from lightning_drmad.report.logs import Logs
from lightning_drmad.report.progress import Progress
from lightning_drmad.report.result import Result, kinds_of

#: For each callback, the values that its last tuning left it with.
_TUNED_VALUES: weakref.WeakKeyDictionary[DrMAD | Online, dict[str, Tensor]] = weakref.WeakKeyDictionary()


class OuterLoop:
    """The base class of the tuners that train, differentiate and update again and again from the same first weights.

    A subclass documents the arguments, and has a `fit` method that builds a `Job` and passes it to `_tune`.
    """

    def __init__(
        self,
        trainer_factory: TrainerFactory | None,
        drmad: DrMAD | Online,
        steps: int | None = None,
        *,
        fits: int | None = None,
        optimizer: OptimizerFactory | None = None,
        held_out: float | None = None,
        patience: int | None = 5,
        keep: str = "best",
        state_path: str | os.PathLike[str] | None = None,
        logger: Logger | None = None,
        progress: bool = True,
        identity: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(drmad, DrMAD | Online):
            raise DrMADError(f"The second argument must be an Online or a DrMAD callback; got {drmad!r}.")
        if fits is not None and (steps is not None or not isinstance(fits, int) or fits < 2):
            raise DrMADError(f"fits is a whole number, 2 or more, that takes the place of steps; got fits={fits!r}.")
        if isinstance(drmad, Online) and (steps is not None or optimizer is not None or keep != "best"):
            raise DrMADError("steps, optimizer and keep are for DrMAD. With Online, pass the budget as fits=.")
        held_out = (0.3 if isinstance(drmad, Online) else 0.2) if held_out is None else held_out
        if steps is not None and (not isinstance(steps, int) or steps < 0):
            raise DrMADError(f"steps must be a whole number, 0 or more; got {steps!r}.")
        if not 0 <= held_out < 1:
            raise DrMADError(f"held_out is a fraction, at least 0 and below 1; got {held_out!r}.")
        if patience is not None and patience < 1:
            raise DrMADError(f"patience must be at least 1, or None; got {patience!r}.")
        if keep not in ("best", "last"):
            raise DrMADError(f"keep must be 'best' or 'last'; got {keep!r}.")
        if optimizer is not None and not callable(optimizer):
            raise DrMADError("optimizer= takes a function, such as lambda values: torch.optim.Adam(values, lr=0.1).")
        self.trainer_factory, self.drmad, self.steps, self.optimizer = trainer_factory, drmad, steps, optimizer
        self.held_out, self.patience, self.keep, self.state_path = held_out, patience, keep, state_path
        self.fits = fits
        self.logger, self.progress, self.identity = logger, progress, dict(identity or {})
        #: The best of the steps that are done. It is there after Ctrl-C or an error too.
        self.result: Result | None = None

    def _tune(self, job: Job) -> Result:
        """Take steps until the tuning is finished, then leave the best values with the callback and the model."""
        ranks, state = job.ranks, self._first_state(job)
        job.start.weights = state.first_weights
        if state.first_version == 1:
            self.drmad.values = carrying(self.drmad.values, old_axes=True)
        job.start.random, job.start.generators = state.randomness[
            ranks.rank % len(state.randomness) * job.own_randomness
        ]
        leading, resumed = ranks.rank == 0, bool(state.history)
        self.result = self._result(job, state) if resumed else None
        logs = Logs(self.logger if leading else None, state.history)
        run = self._new_run(job, state, logs)
        with (
            cheap_collections(),
            Progress(self._steps(run), state.history, visible=self.progress and leading) as progress,
        ):
            if resumed:
                run.check_saved_state(self.state_path)
            elif leading:
                self._warn_if_already_tuned()
            while not self._finished(state, self._steps(run)):
                trial = run.take_step()
                self.result = self._result(job, state)
                self._save(state, ranks)
                logs.step_done(state.history[-1], trial.values, trial.hypergradients)
                progress.step_done(state.history[-1], state.best_step, self._steps(run))
                if any(ranks.gather(job.terminated())):
                    raise SystemExit(128 + signal.SIGTERM)
            # After step 0 alone the model is trained already, so only files or a refit call for another fit.
            is_trained = len(state.history) == 1 and not (resumed or job.leaves_files())
            closing = run.close() if job.refits or not (is_trained or self._has_budget) else None

        assert job.model is not None
        if closing is None:
            job.model.load_state_dict(state.best_weights, strict=False)
        self.drmad.values = {key: value.clone() for key, value in state.best_values.items()}
        job.declared().expose(job.model, self.drmad.values)
        _TUNED_VALUES[self.drmad] = self.drmad.values
        self.result = self._result(job, state, closing.measures if closing and job.refits else None)
        logs.job_done(self.result)
        return self.result

    @property
    def _has_budget(self) -> bool:
        return self.fits is not None or isinstance(self.drmad, Online)

    def _new_run(self, job: Job, state: TuningState, logs: Logs) -> TuningRun | BudgetRun:
        if isinstance(self.drmad, Online):
            return BudgetRun(job, self.drmad, state, logs, self.held_out)
        keeps_last = self.keep == "last"
        return TuningRun(
            job, state, logs, self.held_out, self.optimizer, keeps_last=keeps_last, has_budget=self._has_budget
        )

    def _result(self, job: Job, state: TuningState, refit: dict[str, float] | None = None) -> Result:
        values = carrying(state.best_values, first_weights=state.first_weights, **marks_of(self.drmad.values))
        kinds = kinds_of(job.declared())
        return Result(values, list(state.history), state.best_step, kinds, refit=refit, **conclusion_of(state))

    def _warn_if_already_tuned(self) -> None:
        if _TUNED_VALUES.get(self.drmad) is self.drmad.values:
            warnings.warn(
                "This tuning starts from the values that the last one left with the callback, and from the model's "
                "present weights, so step 0 is not untuned. To start afresh, set drmad.values = {} and build the "
                "model again.",
                DrMADWarning,
                stacklevel=1,
            )

    def _steps(self, run: TuningRun | BudgetRun) -> int:
        return run.planned_steps(self.fits) if self.steps is None else self.steps

    def _identity(self, job: Job) -> dict[str, str]:
        """The settings that a saved state must match, as text by name."""
        kinds = {f"hyperparameter {name}": kind for name, kind in job.declared().items()}
        own = {"monitor": self.drmad.monitor, "held_out": self.held_out}
        if self._has_budget:  # its fits are ranked in another way
            own |= {"budget of fits": type(self.drmad).__name__}
        if isinstance(self.drmad, Online):
            own |= {name: getattr(self.drmad, name) for name in ("average", "max_cost")}
        return _as_text(job.identity() | own | kinds | self.identity)

    def _first_state(self, job: Job) -> TuningState:
        """The state to start from, saved or new, once the ranks are known to have the same settings.

        Every rank gets rank 0's state, so only rank 0 needs to see the file.
        """
        ranks, identity = job.ranks, self._identity(job)
        plan: dict[str, Any] = {"steps": self.steps, "patience": self.patience, "fits": self.fits}
        plan |= {"reverse": type(self.drmad.reverse).__name__} if isinstance(self.drmad, DrMAD) else {}
        plans = ranks.gather(identity | _as_text(plan))
        for rank, other in enumerate(plans):
            if changes := differences(plans[0], other):
                raise DrMADError(
                    f"Ranks 0 and {rank} started with different configs ({changes}). Give every rank the same "
                    "command, and seed any sampler that chooses settings."
                )
        randomness = ranks.gather((job.start.random, job.start.generators))
        values = {key: value.detach().cpu() for key, value in self.drmad.values.items()}
        state = TuningState(identity, job.start.weights, randomness, values)
        with ranks.together():
            if ranks.rank == 0 and self.state_path is not None and Path(self.state_path).exists():
                state = TuningState.load(self.state_path, identity)
                if self.drmad.mode not in (None, mode := conclusion_of(state)["mode"]):
                    raise another_set_up(self.state_path, f"mode: {mode} against {self.drmad.mode}")
        return TuningState(**ranks.from_first(vars(state)))

    def _finished(self, state: TuningState, steps: int) -> bool:
        done = len(state.history) - 1
        is_patient = self.patience is None or isinstance(self.drmad, Online) or done - state.best_step < self.patience
        return done >= steps or not is_patient

    def _save(self, state: TuningState, ranks: Ranks) -> None:
        with ranks.together():
            if ranks.rank == 0 and self.state_path is not None:
                state.save(self.state_path)


def _as_text(settings: Mapping[str, Any]) -> dict[str, str]:
    """Each setting's `repr`, without the memory addresses that differ from one process to the next."""
    return {name: re.sub(r" at 0x[0-9a-f]+", "", repr(value)) for name, value in settings.items()}
