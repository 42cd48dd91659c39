"""Turns a recording into hypergradients: the early checks, the objective, and the reverse pass."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.checks.flat import doubts_about_zeros
from lightning_drmad.checks.hook_tensors import HookTensors
from lightning_drmad.checks.logged_value import doubts_about_the_fit
from lightning_drmad.checks.self_check import check_last_step, replay_tolerance, self_check
from lightning_drmad.errors import DrMADError
from lightning_drmad.record.recorder import Recorder
from lightning_drmad.record.recording import Probe, Recording
from lightning_drmad.replay.epoch import Survey
from lightning_drmad.replay.objective import Objective
from lightning_drmad.replay.sandbox import sandboxed
from lightning_drmad.replay.steps import StepReplay
from lightning_drmad.replay.validator import FirstBatches
from lightning_drmad.reporting.result import device_measures, on_cpu
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.rules import rule_for
from lightning_drmad.reverse.run import Run
from lightning_drmad.training.parking import parked
from lightning_drmad.training.randomness import RandomState


@dataclass(frozen=True)
class Outcome:
    hypergradients: dict[str, Tensor]
    val_loss: float
    held_out_loss: float | None
    diagnostics: Diagnostics
    reverse_seconds: float
    replays_bitwise: bool | None
    first_lazy_values: dict[str, Tensor]
    mode: str
    device_measures: dict[str, float]


class Differentiation:
    """One fit's hypergradient, and the recorder's `EarlyChecks`."""

    def __init__(self, monitor: str, plan: FitPlan, *, checked: bool) -> None:
        self._monitor, self._held_out, self._checked = monitor, plan.held_out, checked
        self._bitwise = plan.replays_bitwise
        self.wants_probe, self._is_first = checked and self._bitwise is None, self._bitwise is None
        self._survey: Survey | None = None
        self._hook_tensors: HookTensors | None = None
        self._read: FirstBatches = {}  # for the early checks only: the data may change as training goes on

    @contextmanager
    def _replaying(
        self, recording: Recording, read: FirstBatches, random: RandomState | None = None
    ) -> Iterator[tuple[StepReplay, Objective]]:
        with sandboxed(recording.fit, recording.weights) as sandbox:
            objective = Objective(
                sandbox, self._monitor, self._survey, held_out=self._held_out, random=random, read=read
            )
            self._survey = objective.survey
            if self._is_first and self._hook_tensors is None:
                self._hook_tensors = HookTensors(objective)
            yield StepReplay(sandbox, recording), objective

    def _run(self, recording: Recording, replay: StepReplay, *, bitwise: bool) -> Run:
        weights = recording.weights
        return Run(
            weights.parameters,
            weights.groups,
            weights.optimizer,
            rule_for(weights.optimizer),
            weights.effects,
            recording.tape.steps,
            replay,
            recording.fit.ranks,
            replay_tolerance(weights.parameters[0].dtype, bitwise=bitwise) if self._checked else None,
        )

    def check_start(self, recording: Recording) -> None:
        if self._is_first:
            # The survey refuses an objective that is missing or has no graph.
            with self._replaying(recording, self._read):
                pass

    def check_probe(self, recording: Recording, probe: Probe) -> None:
        after = recording.snapshot()
        with self._replaying(recording, self._read) as (replay, objective):
            # How replays round is not known yet, but one step in full precision amplifies nothing.
            run = self._run(recording, replay, bitwise=not replay.mixed_precision)
            with replay.reading_ahead([probe.step], 1):  # the checks ask for its batches four times
                self._bitwise = self_check(run, replay, objective, probe, after)
        recording.guard.check_others()

    def finish(self, recorder: Recorder, mode: str) -> Outcome:
        """Run the reverse pass. The model is as training left it afterwards, whatever happens."""
        started, recording = time.perf_counter(), recorder.finish()
        if recording is None:
            raise no_steps()
        fit, lazy = recording.fit, recording.first_lazy_values()
        validated = recorder.validated
        self._read.clear()
        with (
            parked(recording.weights),
            self._replaying(recording, {}, validated and validated.random) as (replay, objective),
        ):
            recording.buffers.take_first_ranks(fit.ranks)
            final = recording.snapshot(replay.sandbox.state.on_the_host)
            if validated is not None:  # by now the epoch has advanced, and its last hooks have run
                fit.set_progress(validated.progress)
                recording.attributes.write(validated.attributes)
            run, evaluation = self._run(recording, replay, bitwise=bool(self._bitwise)), objective.evaluate()
            with fit.ranks.together():
                doubts = doubts_about_the_fit(
                    objective, evaluation.value, validated=validated is not None, thorough=self._is_first
                )
            doubts += self._hook_tensors.doubts(objective) if self._hook_tensors else []
            if self.wants_probe:
                check_last_step(run, replay, objective)
            with torch.no_grad():
                hypergradients, diagnostics = recording.path.reverse(run, final, evaluation.gradient)
            losses = evaluation.value, evaluation.held_out_value
            del evaluation  # before the optimizer's state comes back
        doubts += doubts_about_zeros(recording.weights, lambda key: not hypergradients[key].any())
        diagnostics = replace(diagnostics, warnings=(*diagnostics.warnings, *doubts))
        seconds = time.perf_counter() - started
        return Outcome(
            on_cpu(hypergradients),
            *losses,
            diagnostics,
            seconds,
            self._bitwise,
            lazy,
            mode,
            device_measures(fit.device),
        )


def no_steps() -> DrMADError:
    return DrMADError(
        "The fit took no optimizer step, so there is nothing to reverse. Check max_steps, max_epochs and the "
        "training data; a checkpoint to resume from must be from before the last step."
    )
