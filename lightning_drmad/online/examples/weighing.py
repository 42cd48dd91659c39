"""Turns what the looks have found into the weights of examples and of groups."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.kinds.effects import Effects
from lightning_drmad.online.examples.look_ahead import Look

# The weights act in full from this much evidence, in standard errors, and not at all below the lesser amount. Where it
# is weak, so is the ranking, and strong weights would drop many right labels. They always differ a little, so that they
# carry the ranking.
_SOME_EVIDENCE, _FULL_EVIDENCE, _LEAST_STRENGTH, _STRENGTH = 1.5, 4.0, 0.002, 5.0
# An example keeps its first weight at this score, which is below the mean because losses are skewed. Where the right
# labels all fit well, their scores crowd together, so it is at least a margin above those of the best twentieth.
_NEUTRAL_SCORE, _MARGIN, _BEST_SHARE = -0.5, 0.35, 0.05
_KEPT_OF_A_CLASS = 0.25
_GROUP_STRENGTH = 5.0
_CHANCE = 2.0  # a group's mean score, or a class's shortfall in validation, counts beyond this many standard errors
_LONGEST_GROUP_STEP = 2.0


class Weighing:
    """Moves the values of the declarations `names`. `saved` is what the method of that name returned, or nothing.

    A look gives each example that it reads a *score*: its loss, in standard deviations from that look's mean.
    """

    def __init__(self, names: list[str], saved: dict[str, Any]) -> None:
        self._names, self._state = names, dict(saved)

    def follow(self, effects: Effects) -> None:
        self._values, self._kinds = effects.values, effects.declared.on_examples
        if not self._state:
            count = effects.layout.examples() or 0
            singles = [name for name in self._names if self._kinds[name].members is None]
            self._state = {
                "starts": {name: self._values[name].to("cpu", copy=True) for name in singles},
                "sums": {name: torch.zeros(count) for name in singles},
                "counts": torch.zeros(count, dtype=torch.int16),
                "classes": torch.full((count,), -1, dtype=torch.int32),
                "evidence": [],
            }

    @property
    def counts(self) -> Tensor:
        """How many scores each example has had."""
        return self._state["counts"]

    def add(self, look: Look) -> None:
        state, indices = self._state, look.indices % len(self.counts)
        state["evidence"] = state["evidence"] + [look.evidence] * math.isfinite(look.evidence)
        state["counts"] = self.counts.index_add(0, indices, torch.ones_like(indices, dtype=torch.int16))
        if look.classes is not None:
            state["classes"] = state["classes"].index_put((indices,), look.classes.int())
        if look.validation_classes is not None:
            state["validation_classes"] = look.validation_classes.int()
        for name, losses in look.losses.items():
            finite, value = losses.isfinite(), self._values[name]
            losses = losses.where(finite, losses[finite].max() if finite.any() else 0.0)
            scores = ((losses - losses.mean()) / losses.std()).nan_to_num(0, 0, 0)
            if (members := self._kinds[name].members) is not None:
                value += _step_of_groups(scores, members[indices], len(value)).to(value)
            else:
                state["sums"] = state["sums"] | {
                    name: state["sums"][name].index_add(0, indices, scores.to(state["sums"][name]))
                }
                value.copy_(state["starts"][name] + self._changes(name))

    def _evidence(self) -> float:
        """The strongest evidence of bad data from two looks in a row, which have tested different halves."""
        return max(((one + other) / math.sqrt(2) for one, other in pairwise(self._state["evidence"])), default=0.0)

    def _changes(self, name: str) -> Tensor:
        """How far each example's value is from its start."""
        counts, classes = self.counts, self._state["classes"]
        scores, scored = self._state["sums"][name] / counts, counts > 0
        best = float(scores[scored].kthvalue(1 + int(_BEST_SHARE * scored.sum())).values)
        scores = (scores - max(_NEUTRAL_SCORE, best + _MARGIN)).where(scored, 0.0)
        # Every example of a rare class may have a high loss. So each class keeps the weight of those that fit best.
        known = ((classes >= 0) & scored).nonzero()[:, 0]
        ordered = known[scores[known].argsort(stable=True)]
        ordered = ordered[classes[ordered].argsort(stable=True)]
        labels, sizes = classes[ordered].unique_consecutive(return_counts=True)
        kept = scores[ordered[sizes.cumsum(0) - sizes + (_KEPT_OF_A_CLASS * sizes).long()]]
        scores[ordered] -= kept.clamp(min=0).repeat_interleave(sizes)
        scores[ordered] *= self._coverage(labels, sizes).repeat_interleave(sizes)
        scores[scored & (scores.abs() < 1e-3)] = -1e-3  # a value at its start would be taken as never scored
        share = (self._evidence() - _SOME_EVIDENCE) / (_FULL_EVIDENCE - _SOME_EVIDENCE)
        return -max(_LEAST_STRENGTH, _STRENGTH * min(share if self._kinds[name].apply else 1, 1)) * scores

    def _coverage(self, labels: Tensor, sizes: Tensor) -> Tensor:
        """For classes with so many training examples, how far validation has its due share of each, from 0 to 1.

        A look unlearns a class that validation is short of, so a high loss there says little about a label.
        """
        seen = (self._state.get("validation_classes", labels[:0])[:, None] == labels).sum(0)
        expected = seen.sum() * sizes / sizes.sum()
        return (seen / expected).where(expected - seen > _CHANCE * expected.sqrt(), 1.0)

    def measures(self) -> dict[str, Any]:
        """For the history: the evidence of bad data, and by name one of the examples that were never scored."""
        singles = self._state["sums"]
        unscored = {} if self.counts.all() else dict.fromkeys(singles, int(self.counts.argmin()))
        found = {"evidence": self._evidence(), "found_bad_data": self._evidence() > _SOME_EVIDENCE}
        return found | {"unscored": unscored} if singles else {}

    def saved(self) -> dict[str, Any]:
        return dict(self._state)


def _step_of_groups(scores: Tensor, groups: Tensor, count: int) -> Tensor:
    """How far each of `count` values moves, given the scores of examples from these `groups`."""
    sizes = groups.bincount(minlength=count).clamp(min=1)
    means = scores.new_zeros(count).index_add(0, groups, scores) / sizes
    beyond_chance = means.sign() * (means.abs() - _CHANCE / sizes.sqrt()).clamp(min=0)
    steps = _GROUP_STRENGTH * beyond_chance + _LEAST_STRENGTH * means
    return -steps.clamp(-_LONGEST_GROUP_STEP, _LONGEST_GROUP_STEP)
