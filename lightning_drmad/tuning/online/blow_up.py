"""Notices when a learning rate ruins training, and keeps a copy of the model from before, to go back to."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum
from typing import Any

from lightning_drmad.training.weights import TrainedWeights
from lightning_drmad.tuning.online.model_copy import ModelCopy

_SMOOTHING = 0.2  # the newest loss's share of the running mean
_STEPS_BETWEEN_COPIES = 16
_PROGRESS = 0.02  # the least fall of a loss, as a share of it, that counts
_GIVEN_BACK = 0.75  # the share of the training loss's fall that a collapse undoes
_SHOWN = 0.25  # the share of that fall that must show on a single batch
_SPIKE_STEPS = 4  # within which noisy training often recovers by itself. A collapse lasts longer
_WORSE = 0.05  # the share by which validation must confirm a collapse or a setback
_SEVERE = 0.5  # the share by which a loss must be worse to confirm a blow-up, or a collapse on its own


class Trouble(Enum):
    """The ways in which too high a rate shows. Each value completes a sentence about the training loss."""

    BLOW_UP = "blew up"
    #: A pretrained network loses its features in this way, with no spike.
    COLLAPSE = "went back to where it started"
    #: The first steps have made the model worse. It may recover, but a pretrained one has lost much of what it knew.
    SETBACK = "rose above where it started"
    STALL = "had not begun to fall"


class BlowUpGuard:
    """Follows the training loss, and keeps the weights at which its running mean was lowest.

    `saved` is what the method of that name returned, or nothing.
    """

    def __init__(self, weights: TrainedWeights, saved: dict[str, Any]) -> None:
        self._copy = ModelCopy(weights, saved)
        self._first, self._best, self._mean = saved.get("losses", (math.nan,) * 3)
        self._age: int = saved.get("age", 0)  # of the copy, in steps
        self._asks_again: bool = saved.get("asks_again", False)
        self._steps: int = saved.get("steps", 0)
        self._trusted_until: int = saved.get("trusted_until", 0)  # after a false alarm
        self._has_fallen: bool = saved.get("has_fallen", False)
        self._steps_up: int = saved.get("steps_up", 0)  # in a row, with the loss near its start again

    def note(self, loss: float) -> None:
        """Take one step's loss. Call it before that step's update, so that a copy is of the weights that gave it."""
        self._steps += 1
        if not self._copy:
            if math.isfinite(loss):
                self._first = self._mean = loss
                self._take_copy()
            return
        self._mean += _SMOOTHING * (loss - self._mean)
        self._age += 1
        if self._age >= _STEPS_BETWEEN_COPIES and self._mean < self._best and not self._asks_again:
            self._has_fallen |= self._fall(self._mean) > _PROGRESS * abs(self._first)
            if self._has_fallen:
                self._take_copy()
        has_fallen_far = self._fall(self._best) > 2 * _WORSE * abs(self._first)
        given_back = self._fall(self._mean) < (1 - _GIVEN_BACK) * self._fall(self._best)
        self._steps_up = self._steps_up + 1 if has_fallen_far and given_back else 0

    def _fall(self, loss: float) -> float:
        return self._first - loss

    def _take_copy(self) -> None:
        self._copy.take()
        self._best, self._age = self._mean, 0

    def suspicion(self, stalls_after: float, *, is_start: bool) -> Trouble | None:
        """What the training loss suggests. It is a stall only if the first weights are `stalls_after` steps old.

        It is a setback only if this `is_start` of the fit.
        """
        if not self._copy:
            return None
        if not -self._fall(self._mean) <= abs(self._first):
            return Trouble.BLOW_UP
        if self._steps < self._trusted_until:
            return None
        # A setback passes within a few steps, so one high loss must be enough to ask about it.
        if is_start and -self._fall(self._mean) > _SMOOTHING * _WORSE * abs(self._first):
            return Trouble.SETBACK
        if not self._has_fallen:
            return Trouble.STALL if self._age >= max(stalls_after, _STEPS_BETWEEN_COPIES) else None
        return Trouble.COLLAPSE if self._steps_up > _SPIKE_STEPS else None

    def confirms(self, trouble: Trouble, on_batch: Callable[[], float], objective: Callable[[], float]) -> bool:
        """Whether the copy does better than the present weights. Both losses must be repeatable.

        The batches may only have become harder, or a tuned number may have lifted their loss. So a blow-up must show in
        the training loss `on_batch`, and anything less in the `objective`. That is often a little worse by chance, so a
        collapse must show in both, or else be severe. This leaves the copy in the model, so call it in a sandbox.
        """
        loss = on_batch if trouble is Trouble.BLOW_UP else objective
        now = loss()  # first, because a training pass moves running statistics
        batch_now = on_batch() if trouble is Trouble.COLLAPSE else math.inf
        self._copy.load()
        then = loss()
        may_be_chance = trouble is Trouble.COLLAPSE and batch_now - on_batch() < _SHOWN * self._fall(self._best)
        margins = {
            Trouble.BLOW_UP: _SEVERE * max(abs(self._first), abs(then)),
            Trouble.SETBACK: _WORSE * abs(then),
            Trouble.COLLAPSE: (_SEVERE if may_be_chance else _WORSE) * abs(then),
            Trouble.STALL: -_PROGRESS * abs(then),
        }
        if math.isfinite(then) and not now - then <= margins[trouble]:
            return True
        if trouble is Trouble.BLOW_UP:
            self._first = self._best = self._mean = max(self._first, now) if math.isfinite(now) else self._first
        elif trouble is Trouble.SETBACK:
            self._trusted_until = _STEPS_BETWEEN_COPIES
        else:
            self.trust()
        return False

    def trust(self) -> None:
        """Take training as under way, and suspect nothing less than a blow-up for half as many steps again."""
        self._has_fallen, self._trusted_until, self._best = True, round(1.5 * self._steps), math.inf
        self._asks_again = False

    def keep_present_weights(self) -> None:
        """Take trained weights that came from elsewhere as the last good ones. Their loss may not fall further."""
        self._take_copy()
        self.trust()

    def go_back(self, *, asks_again: bool) -> None:
        """With `asks_again`, a stall is suspected once more even if the training loss seems to fall."""
        self._asks_again = asks_again
        self._copy.go_back()
        self._mean, self._age, self._steps_up = min(self._best, self._first), 0, 0

    def saved(self) -> dict[str, Any]:
        losses = self._first, self._best, self._mean
        counts = {"age": self._age, "steps": self._steps, "steps_up": self._steps_up}
        return {
            **self._copy.saved(),
            **counts,
            "losses": losses,
            "trusted_until": self._trusted_until,
            "has_fallen": self._has_fallen,
            "asks_again": self._asks_again,
        }
