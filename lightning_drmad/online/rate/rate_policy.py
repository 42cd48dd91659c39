"""Decides which learning rates to try, and which to train with. It sees only scores, and changes nothing.

The rate's own hypergradient is of no use here. It knows about overfitting but not about divergence, so it would run to
any cap. Instead, short trials climb or descend a ladder of rates. Every rate here is the logarithm of a factor on the
user's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from lightning_drmad.online.paired_comparison import Scores, compare

_RUNG, _MOST_RUNGS = math.log(4), 6
# A short trial does best at a higher rate than a whole fit does, by about this power of the ratio of their lengths.
# That is rough, so the user's rate is lowered only if it is too high even by the least such lead.
_LEAD_POWER, _LEAST_LEAD = 0.4, math.log(2)
_MUON_LEAD_POWER = 0.7
_LEAST_RATIO = 25  # a shorter fit is often a fine-tune on few examples, which a raised rate would overfit
_LONGEST_FIT = 100_000  # stands in for a fit with no planned end


@dataclass(frozen=True)
class Ladder:
    """The state of one search.

    Attributes:
        rate: The rate that training has without the search.
        lead: How far a trial's rate is above the rate that it stands for.
        bounds: The lowest and highest rate that may be chosen.
        untrained: The scores of the weights from which every trial starts.
        tried: The scores of the trials, by rung. The rung that stands for `rate` is 0.
        best: The rung of the incumbent.
        direction: 1 while climbing, −1 while descending, and 0 once the search is over.
    """

    rate: float
    lead: float
    bounds: tuple[float, float]
    untrained: Scores
    tried: dict[int, Scores] = field(default_factory=dict)
    best: int = 0
    direction: int = 1


def lead_of(trial_steps: int, planned_steps: float) -> float:
    return _LEAD_POWER * math.log(max(min(planned_steps, _LONGEST_FIT) / trial_steps, _LEAST_RATIO))


def of_orthogonal_steps(rise: float, lead: float) -> float:
    """What is left of a `rise` for Muon. Its steps do not shrink as gradients turn to noise, so its lead is longer."""
    return min(rise, max(rise - lead * (_MUON_LEAD_POWER / _LEAD_POWER - 1), 0.0)) if lead else rise


def propose(ladder: Ladder) -> float | None:
    """The rate of the next trial, or None if the search is over."""
    return ladder.rate + ladder.lead + _next_rung(ladder) * _RUNG if ladder.direction else None


def commit(ladder: Ladder, scores: Scores) -> Ladder:
    """The search after the proposed trial has got these scores.

    Too high a rate does more harm than too low a one. So a higher rate must win clearly, and a lower one only win. From
    a trial that has learned nothing, the way is always down.
    """
    rung = _next_rung(ladder)
    ladder = replace(ladder, tried=ladder.tried | {rung: scores})
    gain, has_failed = compare(scores, ladder.tried[ladder.best]), not _progress(ladder, ladder.best)
    if not rung:
        ladder = _turned(ladder) if has_failed else ladder
    elif gain.is_clear if rung > 0 else gain.is_positive or has_failed:
        ladder = replace(ladder, best=rung)
    else:
        ladder = _turned(ladder)
    while ladder.direction and _is_at_an_end(ladder):
        ladder = _turned(ladder)
    return ladder


def chosen(ladder: Ladder) -> float | None:
    """The rate to train with, or None if even the best trial was not clearly better than no training."""
    if not ladder.tried:
        return None
    rate = _rate_for(ladder, _top(ladder))
    if rate > ladder.bounds[0] and not compare(ladder.tried[ladder.best], ladder.untrained).is_clear:
        return None
    return min(max(rate, ladder.bounds[0]), ladder.bounds[1])


def _next_rung(ladder: Ladder) -> int:
    return ladder.best + ladder.direction if ladder.tried else 0


def _progress(ladder: Ladder, rung: int) -> float:
    """How much better than no training a trial did; 0 if it did worse."""
    return max(compare(ladder.tried[rung], ladder.untrained).mean, 0.0)


def _top(ladder: Ladder) -> float:
    """The top of the parabola through the progress at the best rung and its neighbours, if both were tried."""
    rungs = range(ladder.best - 1, ladder.best + 2)
    if not all(rung in ladder.tried for rung in rungs):
        return ladder.best
    below, best, above = (_progress(ladder, rung) for rung in rungs)
    above = min(above, best)  # it did not win clearly
    bend = 2 * best - below - above
    return ladder.best + (above - below) / (2 * bend) if 0 < bend < math.inf else ladder.best


def _rate_for(ladder: Ladder, rung: float) -> float:
    """The rate of a fit whose trials do best at `rung`."""
    change = rung * _RUNG
    return ladder.rate + (change if change > 0 else min(0.0, change + ladder.lead - _LEAST_LEAD))


def _turned(ladder: Ladder) -> Ladder:
    """If the first step up has failed, the way down is left."""
    return replace(ladder, direction=-1 if ladder.direction > 0 and ladder.best == 0 else 0)


def _is_at_an_end(ladder: Ladder) -> bool:
    bound = ladder.bounds[ladder.direction > 0]
    return ladder.direction * (_rate_for(ladder, ladder.best) - bound) >= 0 or abs(ladder.best) == _MOST_RUNGS
