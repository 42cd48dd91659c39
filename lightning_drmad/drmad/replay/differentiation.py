"""Turns the recording of a fit into hypergradients: it runs the checks, the objective and the reverse pass."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_drmad.adapter.loggers import say
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import bytes_of, on_cpu
from lightning_drmad.drmad.replay.recorder import Recorder
from lightning_drmad.drmad.replay.recording import Probe, Recording, ReplayableFeed
from lightning_drmad.drmad.replay.self_check import check_last_step, replay_tolerance, self_check
from lightning_drmad.drmad.replay.step_replay import StepReplay
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.drmad.reverse.method import FitInfo, Reverse
from lightning_drmad.drmad.reverse.rules.registry import rule_for
from lightning_drmad.drmad.reverse.run import Run
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.fit.sandbox import Sandbox, sandboxed
from lightning_drmad.fit.weights import parked, warnings_about_zeros
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.objective.choice import Choice, choose
from lightning_drmad.objective.hook_tensor_check import HookTensors
from lightning_drmad.objective.logged_value_check import warnings_about_the_fit
from lightning_drmad.objective.monitor import Goal, Monitor
from lightning_drmad.objective.regrouping import with_its_unit
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.objective.validator import FirstBatches
from lightning_drmad.report.result import device_measures


@dataclass(frozen=True)
class Outcome:
    """Everything that differentiating one fit found.

    Attributes:
        hypergradients: The objective's derivative by each tensor of values, on the CPU.
        val_loss: The objective at the final weights, on the validation data that is not held out.
        held_out_loss: The same on the held-out data; None if there is none.
        held_out_unit: What that data consisted of. See `HeldOut`.
        diagnostics: The reverse pass's step counts and growth, and the warnings about the result.
        reverse_seconds: The time from the end of training to the hypergradients.
        replays_bitwise: Whether the self-check's replay gave training's gradient bit for bit; None if it never ran.
        first_lazy_values: The first values of the tensors that lazy modules created, for later fits to start from.
        mode: "min" or "max": whether the objective is to be lowered or raised.
        device_measures: The accelerator's peak memory, as an entry for the history. It is empty on the CPU.
        settings: The values that are single numbers, in the user's own units.
    """

    hypergradients: dict[str, Tensor]
    val_loss: float
    held_out_loss: float | None
    held_out_unit: str | None
    diagnostics: Diagnostics
    reverse_seconds: float
    replays_bitwise: bool | None
    first_lazy_values: dict[str, Tensor]
    mode: str
    device_measures: dict[str, float]
    settings: dict[str, float]


@dataclass(frozen=True)
class ReverseOptions:
    """How to differentiate one fit. The first three are `DrMAD`'s arguments."""

    reverse: Reverse
    self_check: bool
    store_batches: bool
    #: What an earlier self-check of the same set-up found. If it is known, the self-check is not run again.
    replays_bitwise: bool | None = None
    #: The names of the declarations that get no hypergradient, because a warm start sets them.
    held: tuple[str, ...] = ()


class Differentiation(Recorder):
    """Records one fit, checks early that it can be differentiated, and runs the reverse pass when it ends."""

    def __init__(
        self,
        feed: ReplayableFeed,
        declared: Declarations,
        goal: Goal,
        resumed: dict[str, Any],
        options: ReverseOptions,
    ) -> None:
        fit, self._goal, self._self_check, self._bitwise = feed.fit, goal, options.self_check, options.replays_bitwise
        self._is_first_fit, self._held = self._bitwise is None, options.held
        self._choice: Choice | None = None
        self._hook_tensors: HookTensors | None = None
        self._first_batches: FirstBatches = {}  # for the early checks only: the data may change as training goes on
        size = bytes_of([p for p in fit.module.parameters() if p.requires_grad and not nn.parameter.is_lazy(p)])
        rule = rule_for(fit.optimizer, declared.tuned_settings)
        fit_info = FitInfo(
            fit.planned_steps(), fit.may_stop_early(), size, fit.device.type != "cpu", rule, bool(declared.on_examples)
        )
        trajectory, probes = options.reverse.new_trajectory(fit_info), self._self_check and self._is_first_fit
        super().__init__(feed, trajectory, rule, resumed, store_batches=options.store_batches, probes=probes)

    @contextmanager
    def _replaying(
        self, recording: Recording, read: FirstBatches, random: RandomState | None = None
    ) -> Iterator[tuple[StepReplay, Objective]]:
        """Open a sandbox, and yield the step replay and the objective that work inside it."""
        with sandboxed(Sandbox(recording.fit, recording.weights, recording.weights.parameters)) as sandbox:
            if self._choice is None:
                self._choice = choose(sandbox, self._goal, recording.weights.parameters, read, follows_averages=False)
                if self._is_first_fit and (sentence := self._choice.describe()):
                    say(recording.fit.trainer, sentence)
            if self._choice.loss is None:
                raise Monitor(self._goal.monitor).no_graph()
            objective = Objective(sandbox, self._choice.loss, held_out=self._goal.held_out, random=random, read=read)
            if self._is_first_fit and self._hook_tensors is None:
                self._hook_tensors = HookTensors(objective)
            yield StepReplay(sandbox, recording), objective

    def _run(self, recording: Recording, replay: StepReplay, *, bitwise: bool) -> Run:
        """Describe the recorded steps as the `Run` that the reverse methods and the checks take."""
        weights, steps = recording.weights, recording.tape.steps
        if weights.effects.tuned_settings:  # the tape has the user's own
            applied = weights.effects.applied_settings
            steps = [s._replace(settings=tuple(applied(i, own) for own in s.settings)) for i, s in enumerate(steps)]
        return Run(
            weights.parameters,
            weights.groups,
            weights.optimizer,
            self._rule,
            weights.effects,
            steps,
            replay,
            recording.fit.ranks,
            replay_tolerance(weights.parameters[0].dtype, bitwise=bitwise) if self._self_check else None,
        )

    def check_start(self, recording: Recording) -> None:
        if self._is_first_fit:
            # Building the objective refuses a monitored value that is missing or has no graph.
            with self._replaying(recording, self._first_batches):
                pass

    def check_probe(self, recording: Recording, probe: Probe) -> None:
        after = recording.snapshot()
        with self._replaying(recording, self._first_batches) as (replay, objective):
            # How replays round is not known yet, but one step in full precision amplifies nothing.
            run = self._run(recording, replay, bitwise=replay.sandbox.fit.rounding() <= torch.finfo(torch.float32).eps)
            with replay.reading_ahead([probe.step], 1):  # the checks ask for its batches four times
                self._bitwise = self_check(run, replay, objective, probe, after)
        recording.guard.check_others()

    def finish(self) -> dict[str, Any]:
        """Run the reverse pass, and return the fields of an `Outcome`. The model ends as training left it."""
        started, recording = time.perf_counter(), self.checked_recording()
        if recording is None:
            raise no_steps()
        fit, lazy = recording.fit, recording.first_lazy_values()
        validated = self.validated
        self._first_batches.clear()
        with (
            parked(recording.weights),
            self._replaying(recording, {}, validated and validated.random) as (replay, objective),
        ):
            recording.buffers.take_first_ranks(fit.ranks)
            final = recording.snapshot(replay.sandbox.state.on_the_host)
            if validated is not None:  # by now the epoch has advanced, and its last hooks have run
                fit.set_progress(validated.progress)
                recording.attributes.write(validated.attributes)
            objective.held_out = with_its_unit(objective)
            run, evaluation = self._run(recording, replay, bitwise=bool(self._bitwise)), objective.evaluate()
            with fit.ranks.together():
                messages = warnings_about_the_fit(
                    objective, evaluation.value, validated=validated is not None, thorough=self._is_first_fit
                )
            messages += self._hook_tensors.warnings(objective) if self._hook_tensors else []
            if self._self_check and self._is_first_fit:
                check_last_step(run, replay, objective)
            with torch.no_grad():
                hypergradients, diagnostics = recording.trajectory.reverse(run, final, evaluation.gradient)
            losses = evaluation.value, evaluation.held_out_value
            del evaluation  # before the optimizer's state comes back
        hypergradients |= {name: torch.zeros_like(hypergradients[name]) for name in self._held}
        off = recording.weights.effects.declared.awaiting_start(recording.weights.effects.values)
        messages += warnings_about_zeros(recording.weights, lambda key: not (key in off or hypergradients[key].any()))
        diagnostics = replace(diagnostics, warnings=(*diagnostics.warnings, *messages))
        seconds = time.perf_counter() - started
        outcome = Outcome(
            on_cpu(hypergradients),
            *losses,
            objective.held_out.unit,
            diagnostics,
            seconds,
            self._bitwise,
            lazy,
            "max" if objective.sign < 0 else "min",
            device_measures(fit.device),
            recording.weights.effects.settings(),
        )
        return vars(outcome) | {"diagnostics": asdict(diagnostics)}


def no_steps() -> DrMADError:
    """The error for a fit that ended without an optimizer step."""
    return DrMADError(
        "The fit took no optimizer step, so there is nothing to reverse. Check max_steps, max_epochs and the "
        "training data; a checkpoint to resume from must be from before the last step."
    )
