"""What tuning returns."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Result:
    """The outcome of `MetaTrainer.fit`, or of a fit with `Online`.

    Attributes:
        hyperparameters: The best step's values by key, on the CPU.
        history: One dict for each meta-step, from step 0 (untuned).
        best_step: The chosen step. 0 means that tuning did not help.
        kinds: For each declared name, the class name of its kind, such as "L2".
        online: The history is that of one fit: its start, each update and its end, which is `best_step`.
        mode: "max" if the monitored value was raised.
        refit: After `refit=True`, the test metrics of the model that was left; otherwise None.
    """

    hyperparameters: dict[str, Tensor]
    history: list[dict[str, Any]]
    best_step: int
    kinds: dict[str, str]
    online: bool = False
    mode: str = "min"
    refit: dict[str, float] | None = None

    @property
    def n_hyperparameters(self) -> int:
        return sum(value.numel() for value in self.hyperparameters.values())


def score(entry: dict[str, Any], mode: str = "min") -> float:
    """The held-out loss, or the validation loss where nothing is held out."""
    if entry["diverged"] or entry["val_loss"] is None:
        return math.inf if mode == "min" else -math.inf
    return entry["val_loss"] if entry.get("held_out_loss") is None else entry["held_out_loss"]


def kinds_of(declared: Mapping[str, object]) -> dict[str, str]:
    return {name: type(kind).__name__ for name, kind in declared.items()}


def history_entry(
    step: int, values: Mapping[str, Tensor], measures: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    """Plain data that JSON can hold: a number that is not finite becomes None."""
    everything = torch.cat([value.reshape(-1).double() for value in values.values()])
    entry = {"step": step, "val_loss": None, "held_out_loss": None, "diverged": False, "warnings": [], **measures}
    entry |= {"value_mean": float(everything.mean()), "value_std": float(everything.std(correction=0))}
    entry |= {"seconds": seconds, "peak_memory_mb": _peak_memory_mb()}
    return {name: None if isinstance(x, float) and not math.isfinite(x) else x for name, x in entry.items()}


def on_cpu(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: tensor.detach().to("cpu", copy=True) for key, tensor in tensors.items()}


def device_measures(device: torch.device) -> dict[str, float]:
    """An accelerator's peak memory so far, for the history. Apple's keeps no peak, but its driver gives little back."""
    module = torch.get_device_module(device)
    peak = getattr(module, "max_memory_allocated", None) or getattr(module, "driver_allocated_memory", None)
    return {} if device.type == "cpu" or peak is None else {"peak_device_memory_mb": peak() / 2**20}


def _peak_memory_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


_SMALLEST_IMAGE = 8


def input_map(values: Mapping[str, Tensor]) -> tuple[str, Tensor] | None:
    """The first layer's values as a square image, with their key, if their count makes one."""
    for key, value in values.items():
        if "/" in key:
            side = math.isqrt(value.numel())
            is_image = value.ndim == 1 and side * side == len(value) and side >= _SMALLEST_IMAGE
            return (key, value.reshape(side, side)) if is_image else None
    return None
