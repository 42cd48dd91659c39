"""The interface between the outer loop and its fits: the loop sends a `Request` to a `Job`, and gets a `Trial` back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.adapter.inner_fits import leaves_files
from lightning_drmad.adapter.packages import LightningModule
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import on_cpu
from lightning_drmad.callbacks.fingerprint import Fingerprint
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.callbacks.tuning_callback import TuningCallback
from lightning_drmad.drmad.drmad_callback import Differentiate, DrMAD
from lightning_drmad.drmad.replay.differentiation import Outcome
from lightning_drmad.drmad.reverse.method import Reverse
from lightning_drmad.formats.stored_values import carrying, marks_of
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.meta.fits import Fits
from lightning_drmad.meta.start import Start, weights_of
from lightning_drmad.online.online_callback import Online
from lightning_drmad.report.logs import Logs
from lightning_drmad.report.result import Result


@dataclass
class Trial:
    """What the fit for one request found, or the mean over several clients' fits. Its tensors are on the CPU.

    Attributes:
        values: The hyperparameter values that the fit ended with.
        hypergradients: The objective's derivative by each value. It is empty if the fit was not differentiated.
        measures: The losses, diagnostics and test metrics for the history.
        weights: The model's final weights.
        mode: "min" or "max", the direction in which the objective improves.
        fingerprints: One for each fit, if the request asked for them.
        held_out_unit: What the held-out part of the validation data consisted of. See `HeldOut`.
        average: The trial of the same fit's averaged weights, if those were assessed.
    """

    values: dict[str, Tensor]
    hypergradients: dict[str, Tensor]
    measures: dict[str, Any]
    weights: dict[str, Tensor] = field(default_factory=dict)
    mode: str = "min"
    fingerprints: list[Fingerprint] = field(default_factory=list)
    held_out_unit: str | None = None
    average: Trial | None = None

    @classmethod
    def of(cls, values: Mapping[str, Tensor], outcome: Outcome | None, fingerprint: Fingerprint | None) -> Trial:
        """The trial of one fit. `outcome` is None if the fit was not differentiated."""
        trial = cls(on_cpu(values), {}, {}, fingerprints=[fingerprint] if fingerprint else [])
        if outcome is not None:
            trial.hypergradients, trial.mode = on_cpu(outcome.hypergradients), outcome.mode
            trial.held_out_unit = outcome.held_out_unit
            trial.measures = {"val_loss": outcome.val_loss, "held_out_loss": outcome.held_out_loss}
            trial.measures |= asdict(outcome.diagnostics) | {"warnings": list(outcome.diagnostics.warnings)}
            trial.measures["reverse_seconds"] = outcome.reverse_seconds
            trial.measures |= outcome.device_measures | {"settings": outcome.settings}
        return trial

    @classmethod
    def mean(cls, trials: Sequence[Trial]) -> Trial:
        """Combine the clients' trials: losses and hypergradients are averaged, and costs are added up.

        They are summed in the order given, so that the result does not depend on which process ran which client.
        """
        fingerprints = [fingerprint for trial in trials for fingerprint in trial.fingerprints]
        if not trials[0].measures:
            return cls(trials[0].values, {}, {}, fingerprints=fingerprints)

        def each(name: str) -> list[Any]:
            return [trial.measures[name] for trial in trials]

        measures = {
            "val_loss": fmean(each("val_loss")),
            "held_out_loss": None if None in each("held_out_loss") else fmean(each("held_out_loss")),
            "settings": trials[0].measures["settings"],
            "adjoint_growth": max(each("adjoint_growth")),
            "warnings": list(dict.fromkeys(warning for warnings in each("warnings") for warning in warnings)),
        } | {name: sum(each(name)) for name in ("training_steps", "reverse_steps", "reverse_seconds")}
        if "peak_device_memory_mb" in trials[0].measures:
            measures["peak_device_memory_mb"] = max(each("peak_device_memory_mb"))
        keys = trials[0].hypergradients
        hypergradients = {key: torch.stack([trial.hypergradients[key] for trial in trials]).mean(0) for key in keys}
        return cls(
            trials[0].values, hypergradients, measures, {}, trials[0].mode, fingerprints, trials[0].held_out_unit
        )


@dataclass(frozen=True)
class Request:
    """An order for one fit, or one for each client, with these values and on the data of meta-step `step`."""

    step: int
    values: Mapping[str, Tensor]
    plan: FitPlan
    logs: Logs
    #: For the closing fit, which keeps its files: the chosen step's entry in the history.
    closes: Mapping[str, Any] | None = None
    #: Whether it keeps its files although it is no closing fit.
    keeps_files: bool = False


class Job(ABC):
    """Runs the fits of one tuning for the outer loop, each from the same `start`.

    There is a subclass for each way to fit: a model with its data, a user's function, and the server's clients.
    """

    #: Whether each rank has a random state of its own.
    own_randomness = True
    #: Whether one fit that tunes as `Online` does can find starting values for this job.
    can_warm_start = True
    #: Whether its fits can be assessed, which takes one model that has trained on all the data.
    assesses = True
    #: Whether every step has the same training and validation examples.
    fixed_split = True
    #: Whether the closing fit trains on the validation examples too.
    refits = False
    start: Start

    def __init__(self, callback: TuningCallback, ranks: Ranks) -> None:
        self.callback, self.ranks = callback, ranks
        self._replays_bitwise: bool | None = None

    @property
    @abstractmethod
    def model(self) -> LightningModule | None:
        """The model being tuned. If a function builds it, it is None until the first fit."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """The settings that a saved state must match, as far as they are known before any fit."""

    @abstractmethod
    def run(self, request: Request) -> Trial:
        """Run the fits that `request` asks for. A `DivergenceError` is raised on every rank or on none."""

    def declared(self) -> Declarations:
        """The declared hyperparameters, which include the model's own once the model is known."""
        return self.callback.declarations(self.model) if self.model else self.callback.hyperparameters or Declarations()

    @property
    def drmad(self) -> DrMAD:
        assert isinstance(self.callback, DrMAD)
        return self.callback

    def leaves_files(self) -> bool:
        """Whether the user's Trainer writes checkpoints or default logs, which only a closing fit keeps."""
        return False

    def terminated(self) -> bool:
        """Whether a fit has received SIGTERM."""
        return False

    def differentiate(self, reverse: Reverse) -> Differentiate:
        """The task of a meta-step. Only the job's first fit runs the self-check."""
        return replace(self.drmad.own_task(), reverse=reverse, replays_bitwise=self._replays_bitwise, held=self.held())

    def held(self) -> tuple[str, ...]:
        """The declarations of a learning rate that the warm start sets, since the reverse method cannot tune it."""
        holds = self.can_warm_start and not self.drmad.reverse.differentiates("lr")
        return tuple(self.declared().multiplying("lr")) if holds else ()

    def _set_values(self, values: Mapping[str, Tensor]) -> None:
        """Give the callback its values for the next fit."""
        self.callback.values = carrying({key: value.clone() for key, value in values.items()}, **marks_of(values))

    def _collect_trial(self, plan: FitPlan) -> Trial:
        """The trial of the fit that has just run, read from the callback."""
        outcome = self.drmad.outcome() if isinstance(plan.task, Differentiate) else None
        if outcome is not None:
            self._replays_bitwise = outcome.replays_bitwise
            self.start.weights.update({name: tensor.cpu() for name, tensor in outcome.first_lazy_values.items()})
        trial = Trial.of(self.callback.values, outcome, self.callback.fingerprint())
        if isinstance(self.callback, Online) and plan.task.has_findings:
            trial.measures = _measures_of(self.callback.result)
        return trial

    def _keep_weights(self, trial: Trial) -> None:
        """Give the trial its weights and any scores. The model then holds the weights that were assessed."""
        assert self.model is not None
        found = self.callback.take_assessment() or {}
        if found.get("weights") is not None:
            self.model.load_state_dict(found["weights"], strict=False)
        trial.weights = weights_of(self.model)
        if found:
            trial.measures = found["measures"] | trial.measures | {"scores": found["scores"]}
            trial.held_out_unit = trial.held_out_unit or found["held_out_unit"]
        if average := found.get("average"):
            trial.average = Trial(trial.values, {}, {"scores": average["scores"]}, average["weights"])


def _measures_of(result: Result) -> dict[str, Any]:
    """What an `Online` fit adds to the history of a budget."""
    last = {name: x for name, x in result.history[-1].items() if name in ("settings", "peak_device_memory_mb")}
    return last | {"warnings": list(dict.fromkeys(text for entry in result.history for text in entry["warnings"]))}


class FactoryJob(Job):
    """A job whose Trainers come from the user's factory."""

    def __init__(self, callback: TuningCallback, ranks: Ranks, fits: Fits) -> None:
        super().__init__(callback, ranks)
        self.fits, self.start = fits, fits.start
        self._leaves_files = leaves_files(fits.first_trainer)

    @property
    def model(self) -> LightningModule:
        return self.fits.model

    def leaves_files(self) -> bool:
        return self._leaves_files

    def terminated(self) -> bool:
        return self.fits.terminated
