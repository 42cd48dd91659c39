"""Turns a recording into hypergradients: the early checks, the objective, and the reverse pass."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import MixedPrecision
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.hyperparameters.schedule import LearningRate
from lightning_drmad.integration.objective import Evaluation, Objective
from lightning_drmad.integration.recording import Probe, Recording
from lightning_drmad.integration.rehearsal import Rehearsal, rehearsing
from lightning_drmad.integration.self_check import check_last_step, replay_tolerance, self_check
from lightning_drmad.integration.tape import plain_settings
from lightning_drmad.reverse.adjoint import run_reverse
from lightning_drmad.reverse.diagnostics import Diagnostics
from lightning_drmad.reverse.method import Reverse
from lightning_drmad.reverse.rules import rule_for
from lightning_drmad.reverse.run import Run


@dataclass(frozen=True)
class Options:
    reverse: Reverse
    monitor: str
    self_check: bool
    store_batches: bool
    held_out: float = 0.0
    #: What an earlier self-check of the same set-up found, which then need not run again.
    replays_bitwise: bool | None = None


@dataclass(frozen=True)
class Outcome:
    hypergradients: dict[str, Tensor]
    val_loss: float
    held_out_loss: float | None
    diagnostics: Diagnostics
    reverse_seconds: float
    replays_bitwise: bool | None
    #: The first value of each entry of the `state_dict` that a lazy module created during the fit.
    lazy_start: dict[str, Tensor]


class Differentiation:
    """One fit's hypergradient."""

    def __init__(
        self,
        trainer: Trainer,
        module: LightningModule,
        declared: Mapping[str, Hyperparameter],
        values: dict[str, Tensor],
        options: Options,
    ) -> None:
        self._options, self._bitwise = options, options.replays_bitwise
        self._checking = options.self_check and self._bitwise is None
        self.recording = Recording(
            trainer,
            module,
            declared,
            values,
            path=options.reverse.new_path(),
            store_batches=options.store_batches,
            on_start=self._check_objective if self._bitwise is None else lambda: None,
            on_probe=self._check_probe if self._checking else None,
        )

    def refuse_unreversible(self) -> None:
        optimizer, reverse = self.recording.optimizer, self._options.reverse
        rule = rule_for(optimizer)
        if any(isinstance(kind, LearningRate) for kind in self.recording.declared.values()):
            if not reverse.tunes_learning_rate:
                raise DrMADError(f"LearningRate cannot be tuned by {type(reverse).__name__}. Pass reverse=Exact().")
            if not rule.proportional_to_rate:
                raise DrMADError(f"LearningRate needs {type(rule).__name__}.proportional_to_rate. Set it if it holds.")
        for group in optimizer.param_groups:
            reverse.check(rule, plain_settings(group))

    def _run(self, rehearsal: Rehearsal, *, early: bool = False) -> Run:
        recording = self.recording
        # The early check cannot know yet how replays round, but one step in full precision amplifies nothing.
        bitwise = not rehearsal.mixed_precision if early else bool(self._bitwise)
        tolerance = replay_tolerance(recording.parameters[0].dtype, bitwise=bitwise)
        return Run(
            recording.parameters,
            recording.groups,
            recording.optimizer,
            rule_for(recording.optimizer),
            recording.effects,
            recording.tape.steps,
            rehearsal,
            recording.ranks,
            tolerance if self._options.self_check else None,
        )

    def _objective(self, rehearsal: Rehearsal) -> Objective:
        return Objective(rehearsal, self._options.monitor, self._options.held_out)

    def _check_objective(self) -> None:
        with rehearsing(self.recording) as rehearsal:
            self._objective(rehearsal).sample()

    def _check_probe(self, probe: Probe) -> None:
        after = self.recording.snapshot(state=True)
        with rehearsing(self.recording) as rehearsal:
            objective = self._objective(rehearsal)
            self._bitwise = self_check(self._run(rehearsal, early=True), rehearsal, objective, probe, after)
        if self.recording.guard is not None:
            self.recording.guard.check_others()

    def finish(self) -> Outcome:
        """Run the reverse pass. The model is as training left it afterwards, whatever happens."""
        recording, started = self.recording, time.perf_counter()
        if not recording.tape.steps or recording.guard is None:
            raise no_steps()
        recording.settle_losses()
        recording.random_state()  # the last step may have been the first to draw
        recording.check_probe()
        recording.guard.before_step()
        recording.guard.check_others()
        lazy_start = self._lazy_start()
        with rehearsing(recording) as rehearsal:
            # DDP hands rank 0's buffers to every rank before validation.
            buffers = recording.ranks.from_first(rehearsal.buffers())
            rehearsal.load_buffers([b if b is None else b.to(rehearsal.device) for b in buffers])
            final = recording.snapshot(state=True)
            if recording.validated is not None:  # by now the epoch has advanced, and its last hooks have run
                rehearsal.set_progress(*recording.validated[0])
                recording.attributes.write(recording.validated[1])
            objective, run = self._objective(rehearsal), self._run(rehearsal)
            evaluation = objective.evaluate()
            if self._checking:
                check_last_step(run, rehearsal, objective)
            with torch.no_grad():
                walk = recording.path.walk(run, final)
            hypergradients, diagnostics = run_reverse(walk, final.weights, evaluation.gradient)
        diagnostics = replace(diagnostics, warnings=(*diagnostics.warnings, *self._doubts_about(evaluation)))
        seconds = time.perf_counter() - started
        return Outcome(
            hypergradients, evaluation.value, evaluation.held_out_value, diagnostics, seconds, self._bitwise, lazy_start
        )

    def _doubts_about(self, evaluation: Evaluation) -> list[str]:
        """Lightning's own figure for the same weights catches any difference that no one foresaw."""
        trainer, monitor = self.recording.trainer, self._options.monitor
        logged = trainer.callback_metrics.get(monitor) if self.recording.validated else None
        # Lightning pads the data under DDP, and rounds differently under autocast.
        comparable = trainer.world_size == 1 and not isinstance(trainer.precision_plugin, MixedPrecision)
        if logged is None or evaluation.whole_value is None or not comparable:
            return []
        # Holding out regroups the batches, which moves a loss that is not a plain mean over examples.
        if math.isclose(
            float(logged), evaluation.whole_value, rel_tol=0.05 if self._options.held_out else 1e-3, abs_tol=1e-6
        ):
            return []
        return [
            f"Lightning logged {monitor} = {float(logged):.6g}, but the hypergradient is that of a value of "
            f"{evaluation.whole_value:.6g}. Unless validation is random, look for a callback that changes the batch or "
            "the model, or for padded positions that reach the loss."
        ]

    def _lazy_start(self) -> dict[str, Tensor]:
        recording, first = self.recording, self.recording.path.first
        live = [*recording.parameters, *(layer._buffers.get(name) for layer, name in recording.buffers.places)]
        at_first = {id(tensor): copy for tensor, copy in zip(live, [*first.weights, *first.buffers])}
        return {
            name: copy
            for name, tensor in recording.module.state_dict(keep_vars=True).items()
            if name.rpartition(".")[0] in recording.lazy_start.random_after
            and (copy := at_first.get(id(tensor))) is not None
        }


def no_steps() -> DrMADError:
    return DrMADError(
        "The fit took no optimizer step, so there is nothing to reverse. Check max_steps, max_epochs and the "
        "training data; a checkpoint to resume from must be from before the last step."
    )
