"""The training batches just before an update, over which it averages the derivatives that one batch leaves noisy."""

from __future__ import annotations

from collections import deque
from itertools import cycle, islice
from typing import Any, NamedTuple

from lightning_drmad.base.tensors import copy_of_batch
from lightning_drmad.fit.loaders import Draws

#: The most training batches over which the derivatives by the numbers in the step are averaged.
MOST_BATCHES = 12


class Batch(NamedTuple):
    """A training batch on the device, with the draws that say which examples it holds, and its place in the epoch."""

    content: Any
    draws: Draws | None
    place: int


class RecentBatches:
    """Keeps copies of the last few batches.

    A checkpoint gets none of the user's data. So the copies never reach back beyond the start of the epoch, and a fit
    that resumes there has the same ones.
    """

    def __init__(self) -> None:
        self._copies: deque[Batch] = deque(maxlen=MOST_BATCHES)

    def keep_copy(self, batch: Batch) -> None:
        self._copies.append(batch._replace(content=copy_of_batch(batch.content)))

    def last(self, count: int, present: Batch) -> list[Batch]:
        """So many batches, from the latest backwards. If there are too few, they repeat, with the `present` one."""
        return list(islice(cycle([*reversed(self._copies), present]), count))

    def clear(self) -> None:
        self._copies.clear()
