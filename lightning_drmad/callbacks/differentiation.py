"""Turns a recording into hypergradients: the early checks, the objective, and the reverse pass."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.checks.self_check import check_last_step, replay_tolerance, self_check
from lightning_drmad.errors import DrMADError
from lightning_drmad.record.recorder import Recorder
from lightning_drmad.record.recording import Probe, Recording
from lightning_drmad.replay.objective import Evaluation, Objective
from lightning_drmad.replay.sandbox import sandboxed
from lightning_drmad.replay.steps import StepReplay
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.rules import rule_for
from lightning_drmad.reverse.run import Run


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


class Differentiation:
    """One fit's hypergradient, and the recorder's `EarlyChecks`."""

    def __init__(self, monitor: str, plan: FitPlan, *, checked: bool) -> None:
        self._monitor, self._held_out, self._checked = monitor, plan.held_out, checked
        self._bitwise = plan.replays_bitwise
        self.wants_probe = checked and self._bitwise is None

    @contextmanager
    def _replaying(self, recording: Recording) -> Iterator[tuple[StepReplay, Objective]]:
        with sandboxed(recording.fit, recording.weights) as sandbox:
            yield StepReplay(sandbox, recording), Objective(sandbox, self._monitor, held_out=self._held_out)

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
        if self._bitwise is None:
            with self._replaying(recording) as (_, objective):
                objective.sample()

    def check_probe(self, recording: Recording, probe: Probe) -> None:
        after = recording.snapshot()
        with self._replaying(recording) as (replay, objective):
            # How replays round is not known yet, but one step in full precision amplifies nothing.
            run = self._run(recording, replay, bitwise=not replay.mixed_precision)
            self._bitwise = self_check(run, replay, objective, probe, after)
        recording.guard.check_others()

    def finish(self, recorder: Recorder, mode: str) -> Outcome:
        """Run the reverse pass. The model is as training left it afterwards, whatever happens."""
        started, recording = time.perf_counter(), recorder.finish()
        if recording is None:
            raise no_steps()
        fit, lazy = recording.fit, recording.first_lazy_values()
        with self._replaying(recording) as (replay, objective):
            recording.buffers.take_first_ranks(fit.ranks)
            final = recording.snapshot()
            if recorder.validated is not None:  # by now the epoch has advanced, and its last hooks have run
                fit.set_progress(recorder.validated.progress)
                recording.attributes.write(recorder.validated.attributes)
            run, evaluation = self._run(recording, replay, bitwise=bool(self._bitwise)), objective.evaluate()
            if self.wants_probe:
                check_last_step(run, replay, objective)
            with torch.no_grad():
                hypergradients, diagnostics = recording.path.reverse(run, final, evaluation.gradient)
        doubts = self._doubts_about(evaluation, fit) if recorder.validated else []
        diagnostics = replace(diagnostics, warnings=(*diagnostics.warnings, *doubts))
        seconds = time.perf_counter() - started
        return Outcome(
            hypergradients, evaluation.value, evaluation.held_out_value, diagnostics, seconds, self._bitwise, lazy, mode
        )

    def _doubts_about(self, evaluation: Evaluation, fit: Fit) -> list[str]:
        """Lightning's own figure for the same weights catches any difference that no one foresaw."""
        logged = fit.trainer.callback_metrics.get(self._monitor)
        # Lightning pads the data under DDP, and rounds differently under autocast.
        if logged is None or evaluation.whole_value is None or fit.ranks.size > 1 or fit.mixed_precision:
            return []
        # Holding out regroups the batches, which moves a loss that is not a plain mean over examples.
        tolerance = 0.05 if self._held_out.fraction else 1e-3
        if math.isclose(float(logged), evaluation.whole_value, rel_tol=tolerance, abs_tol=1e-6):
            return []
        return [
            f"Lightning logged {self._monitor} = {float(logged):.6g}, but the hypergradient is that of a value of "
            f"{evaluation.whole_value:.6g}. Unless validation is random, look for a callback that changes the batch or "
            "the model, or for padded positions that reach the loss."
        ]


def no_steps() -> DrMADError:
    return DrMADError(
        "The fit took no optimizer step, so there is nothing to reverse. Check max_steps, max_epochs and the "
        "training data; a checkpoint to resume from must be from before the last step."
    )
