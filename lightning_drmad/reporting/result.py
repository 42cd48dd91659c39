"""What tuning returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Result:
    """The outcome of `MetaTrainer.fit`.

    Attributes:
        hyperparameters: The best step's values by key, on the CPU.
        history: One dict for each meta-step, from step 0 (untuned).
        best_step: The step with the lowest held-out loss. 0 means that tuning did not help.
        kinds: For each declared name, the class name of its kind, such as "L2".
    """

    hyperparameters: dict[str, Tensor]
    history: list[dict[str, Any]]
    best_step: int
    kinds: dict[str, str]

    @property
    def n_hyperparameters(self) -> int:
        return sum(value.numel() for value in self.hyperparameters.values())


def score(entry: dict[str, Any]) -> float:
    """What steps are ranked by: the held-out loss, or the validation loss where nothing is held out."""
    if entry["diverged"]:
        return float("inf")
    return entry["val_loss"] if entry.get("held_out_loss") is None else entry["held_out_loss"]
