"""The true derivative, by checkpoints and replay."""

from __future__ import annotations

import os

from lightning_drmad.reverse.checkpoints import Checkpoints
from lightning_drmad.reverse.method import Outlook, Path, Reverse
from lightning_drmad.reverse.store import checked_budget


class Exact(Reverse):
    """The true derivative of the whole run: checkpoints on the way out, replay and a double backward on the way back.

    Choose it for short runs, for `LearningRate`, or to check `Shortcut`. It costs two or three more trainings, and
    memory that grows with the square root of the step count.

    Args:
        memory_budget: Bytes of checkpoints to keep in memory. The rest go to disk. By default there is no limit.
            As much again, and at most 128 MB, holds a segment's graphs.
        spill_dir: The folder for that; by default the system's temporary one. Nothing is left in it.
    """

    tunes_learning_rate = True

    def __init__(self, *, memory_budget: float | None = None, spill_dir: str | os.PathLike[str] | None = None) -> None:
        self.memory_budget = checked_budget(memory_budget)
        self.spill_dir = spill_dir

    def new_path(self, outlook: Outlook) -> Path:
        return Checkpoints(self.memory_budget, self.spill_dir)
