"""The outer loop's state between two steps, and the file that it is saved to and resumed from."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.callbacks.fingerprint import Fingerprint, differences
from lightning_drmad.formats.catalogue import TUNING_STATE
from lightning_drmad.formats.tensor_files import read_tensor_file, save_tensor_file


@dataclass
class TuningState:
    """Everything that the outer loop needs to carry on after a step. Every field is stored in the state file."""

    identity: dict[str, str]  # the set-up that this state belongs to
    first_weights: dict[str, Tensor]
    randomness: list[tuple[tuple[Any, ...], list[Tensor]]]  # for each rank: the global state, and its loaders'
    values: dict[str, Tensor]  # for the next fit
    last_good_values: dict[str, Tensor] = field(default_factory=dict)
    step_scale: float = 1.0  # halved by each step that diverges
    optimizer: dict[str, Any] | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    best_step: int = 0
    best_values: dict[str, Tensor] = field(default_factory=dict)
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    first_version: int = 3  # the format that the run began in; version 1 keeps its update, held-out set and length
    # Step 0 sets the fields below.
    mode: str = "min"
    two_level: bool = False
    warm_started: bool = False
    fingerprints: list[Fingerprint] = field(default_factory=list)
    first_values: dict[str, Tensor] = field(default_factory=dict)
    held_out_unit: str | None = None
    starts: dict[str, Tensor] = field(default_factory=dict)  # the warm start measures them for penalties with no init
    # Only a budget of fits with `Online` has the fields below.
    untuned_weights: dict[str, Tensor] = field(default_factory=dict)
    challenger: dict[str, Any] = field(default_factory=dict)  # the "step", "scores", "values" and "weights" of one
    challenger_wins: bool = False

    def save(self, path: str | os.PathLike[str]) -> None:
        save_tensor_file(TUNING_STATE, path, vars(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str], identity: Mapping[str, str]) -> TuningState:
        """Read a saved state. It raises `DrMADError` if the file is damaged, or was saved with another `identity`."""
        stored = TUNING_STATE.unwrap(read_tensor_file(path), path)
        if stored.keys() != {entry.name for entry in fields(cls)}:
            raise DrMADError(f"{path} is corrupt: parts are missing. Restore it, or move it away to start afresh.")
        if changes := differences(stored["identity"], identity):
            raise another_set_up(path, changes)
        return cls(**stored)


def another_set_up(path: object, changes: str) -> DrMADError:
    """The error for a state file whose set-up differs from the present one by `changes`."""
    return DrMADError(
        f"{path} was saved for another model or set-up ({changes}). It was left as it is. Resume with the original "
        "set-up, or use another path."
    )
