"""What one meta-step found, and its entry in the history."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.callbacks.differentiation import Outcome


@dataclass
class Trial:
    values: dict[str, Tensor]
    hypergradients: dict[str, Tensor]
    measures: dict[str, Any]
    weights: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Mapping[str, Tensor], outcome: Outcome) -> Trial:
        measures: dict[str, Any] = {"val_loss": outcome.val_loss, "held_out_loss": outcome.held_out_loss}
        measures |= asdict(outcome.diagnostics) | {"warnings": list(outcome.diagnostics.warnings)}
        return cls(
            _on_cpu(values), _on_cpu(outcome.hypergradients), measures | {"reverse_seconds": outcome.reverse_seconds}
        )

    @classmethod
    def mean(cls, trials: Sequence[Trial]) -> Trial:
        """Summed in the order given, so that the result does not depend on where each was computed."""

        def each(name: str) -> list[Any]:
            return [trial.measures[name] for trial in trials]

        measures = {
            "val_loss": fmean(each("val_loss")),
            "held_out_loss": None if None in each("held_out_loss") else fmean(each("held_out_loss")),
            "adjoint_growth": max(each("adjoint_growth")),
            "warnings": list(dict.fromkeys(warning for warnings in each("warnings") for warning in warnings)),
        } | {name: sum(each(name)) for name in ("training_steps", "reverse_steps", "reverse_seconds")}
        keys = trials[0].hypergradients
        hypergradients = {key: torch.stack([trial.hypergradients[key] for trial in trials]).mean(0) for key in keys}
        return cls(trials[0].values, hypergradients, measures)


def history_entry(
    step: int, values: Mapping[str, Tensor], measures: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    """Plain data that JSON can hold: a number that is not finite becomes None."""
    everything = torch.cat([value.reshape(-1).double() for value in values.values()])
    entry = {"step": step, "val_loss": None, "held_out_loss": None, "diverged": False, "warnings": [], **measures}
    entry |= {"value_mean": float(everything.mean()), "value_std": float(everything.std(correction=0))}
    entry |= {"seconds": seconds, "peak_memory_mb": _peak_memory_mb()}
    return {name: None if isinstance(x, float) and not math.isfinite(x) else x for name, x in entry.items()}


def _on_cpu(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: tensor.detach().to("cpu", copy=True) for key, tensor in tensors.items()}


def _peak_memory_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
