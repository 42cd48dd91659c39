"""Pauses a fit to run its steps and its validation, on every rank alike and within the memory that training takes."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeVar, cast

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.base.errors import DeviceFault, is_device_fault, is_out_of_memory
from lightning_drmad.fit.lean_sandbox import (
    LeanSandbox,
    gradients_set_aside,
    optimizer_state_set_aside,
    room_of_training,
)
from lightning_drmad.fit.sandbox import sandboxed
from lightning_drmad.fit.weights import TrainedWeights, parked, unmapped_restored
from lightning_drmad.hypergrad.recent import Batch
from lightning_drmad.hypergrad.shifted import arguments_for
from lightning_drmad.objective.choice import Choice, choose
from lightning_drmad.objective.monitor import Goal
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.objective.validator import Watched

Found = TypeVar("Found")
Work = Callable[[LeanSandbox, Objective], Found]


class Pauses:
    """Runs work on one fit's model, which leaves no trace on the fit. An error on any rank is raised on all of them."""

    def __init__(self, fit: Fit, goal: Goal) -> None:
        self._fit, self._goal = fit, goal
        #: None until the first pause.
        self.choice: Choice | None = None
        self._reached: set[int] = set()  # the places of the weights to which the first batch gave a gradient
        self._room: float | None = None  # for activations, in bytes
        self._has_run_out = False

    def run(
        self, weights: TrainedWeights, batch: Batch | None, work: Work[Found], *, differentiates: bool = True
    ) -> Found:
        """Return what `work` does. The first `batch` that it is given shows how much memory a training step takes.

        Work that `differentiates` gets the memory of the optimizer's state and the gradients. Other work fits beside
        them, as Lightning's own validation does, so it is spared the time of moving them.

        If memory runs out, the work starts again with no activations and no optimizer state on the device, and so does
        all later work. That is slower, but gives the same numbers.
        """
        try:
            return self._within_memory(weights, batch, work, differentiates=differentiates)
        except RuntimeError as error:
            if not is_device_fault(error):
                raise
            raise DeviceFault(
                f"The device failed an assertion by the time that Online paused at step {self._fit.step}"
                ", to run your training and validation steps. Look for an index or label out of range in either. With "
                "CUDA_LAUNCH_BLOCKING=1, the traceback shows the operation."
            ) from error

    def _within_memory(
        self, weights: TrainedWeights, batch: Batch | None, work: Work[Found], *, differentiates: bool
    ) -> Found:
        if not self._has_run_out:
            try:
                return self._attempt(weights, batch, work, makes_room=differentiates or self.choice is None)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
            self._has_run_out, self._room = True, 0
            gc.collect()
        return self._attempt(weights, batch, work, makes_room=True)

    def _attempt(self, weights: TrainedWeights, batch: Batch | None, work: Work[Found], *, makes_room: bool) -> Found:
        if self._room is None and batch is not None:
            with self._sandbox(weights, float("inf"), makes_room=True) as sandbox:
                room = room_of_training(partial(self._first_gradient, sandbox, batch))
            self._room = room
        with self._sandbox(weights, self._room or 0, makes_room=makes_room) as sandbox:
            if self.choice is None:
                is_known = self._reached and len(self._fit.optimizers) == 1
                trained = [p for i, p in enumerate(weights.parameters) if i in self._reached or not is_known]
                self.choice = choose(sandbox, self._goal, trained, {}, follows_averages=True)
            return work(sandbox, self._objective(sandbox, self.choice.loss or self.choice.trial))

    def _first_gradient(self, sandbox: LeanSandbox, batch: Batch) -> None:
        gradient = sandbox.gradient(*arguments_for(sandbox, batch))
        self._reached = {index for index, part in enumerate(gradient) if part is not None}

    def _objective(self, sandbox: LeanSandbox, watched: Watched) -> Objective:
        return Objective(sandbox, watched, held_out=self._goal.held_out, accepts_swapped_weights=True)

    def monitor(self, given: Objective) -> Objective:
        """The monitor, in the pause whose work was `given` that objective, which is a loss if there is any."""
        assert self.choice is not None
        return self._beside(given, self.choice.monitor)

    def for_trials(self, given: Objective) -> Objective:
        assert self.choice is not None
        return self._beside(given, self.choice.trial)

    def _beside(self, given: Objective, watched: Watched) -> Objective:
        sandbox = cast(LeanSandbox, given.validator.sandbox)
        return given if watched == given.validator.watched else self._objective(sandbox, watched)

    @contextmanager
    def _sandbox(self, weights: TrainedWeights, room: float, *, makes_room: bool) -> Iterator[LeanSandbox]:
        with ExitStack() as undo:
            undo.enter_context(self._fit.ranks.together())
            undo.enter_context(unmapped_restored(weights))
            if makes_room:
                undo.enter_context(optimizer_state_set_aside(weights))
                undo.enter_context(parked(weights) if self._has_run_out else gradients_set_aside(weights.parameters))
            sandbox = undo.enter_context(sandboxed(LeanSandbox(self._fit, weights, room)))
            undo.callback(sandbox.release_memory)
            sandbox.release_memory()
            yield sandbox
