"""What one meta-step found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.callbacks.differentiation import Outcome
from lightning_drmad.checks.fingerprint import Fingerprint
from lightning_drmad.reporting.result import on_cpu


@dataclass
class Trial:
    values: dict[str, Tensor]
    hypergradients: dict[str, Tensor]
    measures: dict[str, Any]
    weights: dict[str, Tensor] = field(default_factory=dict)
    mode: str = "min"
    fingerprints: list[Fingerprint] = field(default_factory=list)

    @classmethod
    def of(cls, values: Mapping[str, Tensor], outcome: Outcome | None, fingerprint: Fingerprint | None) -> Trial:
        trial = cls(on_cpu(values), {}, {}, fingerprints=[fingerprint] if fingerprint else [])
        if outcome is not None:
            trial.hypergradients, trial.mode = on_cpu(outcome.hypergradients), outcome.mode
            trial.measures = {"val_loss": outcome.val_loss, "held_out_loss": outcome.held_out_loss}
            trial.measures |= asdict(outcome.diagnostics) | {"warnings": list(outcome.diagnostics.warnings)}
            trial.measures["reverse_seconds"] = outcome.reverse_seconds
            trial.measures |= outcome.device_measures
        return trial

    @classmethod
    def mean(cls, trials: Sequence[Trial]) -> Trial:
        """Summed in the order given, so that the result does not depend on where each was computed."""
        fingerprints = [fingerprint for trial in trials for fingerprint in trial.fingerprints]
        if not trials[0].measures:
            return cls(trials[0].values, {}, {}, fingerprints=fingerprints)

        def each(name: str) -> list[Any]:
            return [trial.measures[name] for trial in trials]

        measures = {
            "val_loss": fmean(each("val_loss")),
            "held_out_loss": None if None in each("held_out_loss") else fmean(each("held_out_loss")),
            "adjoint_growth": max(each("adjoint_growth")),
            "warnings": list(dict.fromkeys(warning for warnings in each("warnings") for warning in warnings)),
        } | {name: sum(each(name)) for name in ("training_steps", "reverse_steps", "reverse_seconds")}
        if "peak_device_memory_mb" in trials[0].measures:
            measures["peak_device_memory_mb"] = max(each("peak_device_memory_mb"))
        keys = trials[0].hypergradients
        hypergradients = {key: torch.stack([trial.hypergradients[key] for trial in trials]).mean(0) for key in keys}
        return cls(trials[0].values, hypergradients, measures, mode=trials[0].mode, fingerprints=fingerprints)
