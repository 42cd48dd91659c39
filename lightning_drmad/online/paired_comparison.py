"""The one experiment behind `Online`'s decisions: two sets of weights, scored on the same validation batches."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Objective

_STANDARD_ERRORS = 2.0

#: The objective on each part of a sample, with the sign that makes lower better.
Scores = tuple[float, ...]


class Gain(NamedTuple):
    """How much better a candidate did than the incumbent. Neither test depends on the objective's scale or offset."""

    mean: float
    #: Its standard error. It is 0 if the sample has a single part.
    error: float

    @property
    def is_positive(self) -> bool:
        return self.mean > 0

    @property
    def is_clear(self) -> bool:
        return self.mean > _STANDARD_ERRORS * self.error


def scores_of(objective: Objective, parts: Sequence[Sample]) -> Scores:
    """The scores of the weights that the model holds."""
    return tuple(objective.sign * objective.value(part) for part in parts)


def compare(candidate: Scores, incumbent: Scores) -> Gain:
    """The paired difference. Weights with a score that is not finite lose to any others, and never win."""
    if not all(map(math.isfinite, candidate)):
        return Gain(-math.inf, 0.0)
    if not all(map(math.isfinite, incumbent)):
        return Gain(math.inf, 0.0)
    gains = [old - new for new, old in zip(candidate, incumbent)]
    error = statistics.stdev(gains) / math.sqrt(len(gains)) if len(gains) > 1 else 0.0
    return Gain(statistics.fmean(gains), error)


def is_better(candidate: Scores, incumbent: Scores) -> bool:
    """Whether the candidate wins on the first score that differs. These are scores by several measures, not parts."""
    return next((compare((new,), (old,)).is_positive for new, old in zip(candidate, incumbent) if new != old), False)
