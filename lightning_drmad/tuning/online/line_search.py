"""Finds a learning rate that is far off, by a search along the line from the first weights through the present ones.

Early in a fit, training at k times the rate would have moved the weights about k times as far. So the objective at that
point of the line shows roughly what that rate would have reached, for the price of a few forward passes. The distance
bound cannot lower a rate, and it misses a low one where the gradients are mostly noise, as in a deep CNN.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_drmad.shelf import Shelf

_SHARES = (0.05, 0.1, 0.2, 0.3)  # of the planned steps. Sooner, even a good rate has not yet gone far enough
_SHORTEST_FIT = 100  # in steps. A shorter one counts as this long, because a step or two show only their batches' noise
_LONGEST = 8.0  # the most by which one search changes the rate
MOST_VALUES = 6  # that one search takes
_LEAST_GAIN = 0.25  # of the objective's fall so far. On a parabola, twice as far is then about the lowest point
_TIE = 0.05  # the share of the objective within which a search cannot tell, and leaves it to the next one
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class LineSearch:
    """Keeps the first weights until a search rules out a gain. `saved` is what the method of that name returned."""

    def __init__(self, parameters: list[Tensor], saved: dict[str, Any] | None) -> None:
        self._parameters = parameters
        self._first = Shelf(parameters if saved is None else saved.get("first", ()))
        self._searches: int = (saved or {}).get("searches", 0)
        self._is_promising = False  # whether the present search has seen any gain, or a tie

    def is_due(self, step: int, planned_steps: float) -> bool:
        return bool(self._first) and step / max(planned_steps, _SHORTEST_FIT) >= _SHARES[self._searches]

    def best_stretch(
        self, value: Callable[[], float], put_back: Callable[[], object], least: float, most: float
    ) -> float:
        """How many times as far the weights should have gone to lower `value`, from `least` to `most`.

        Call it in a sandbox, whose weights `put_back` restores.
        """

        @cache
        def at(stretch: float) -> float:
            put_back()
            self.stretch(stretch)
            return value()

        def clearly_beats(one: float, other: float) -> bool:
            return at(one) < at(other) and at(other) - at(one) > _LEAST_GAIN * abs(at(0) - at(min(one, other)))

        def is_too_early() -> bool:  # twice as far is hardly worse, and half as far is worse still
            return at(2.0) < at(1.0) + _TIE * abs(at(1.0)) and at(2.0) < at(0.5)

        self._is_promising = most >= 2 and at(2.0) < at(1.0)
        factor = 2 if self._is_promising else 0.5
        # The line stretches the noise too, so it understates the gain. One that a later search finds is real.
        best = 2.0 if self._is_promising and self._searches else 1.0
        self._is_promising |= least <= factor < 1 and at(factor) < at(best)
        self._is_promising = self._is_promising or (most >= 2 and is_too_early())
        while max(least, 1 / _LONGEST) <= factor * best <= min(most, _LONGEST) and clearly_beats(factor * best, best):
            best *= factor
        # If no training at all is best, the objective may be one that gets worse before it gets better.
        return best if best == 1 or at(best) < at(0) else 1.0

    @torch.no_grad()
    def stretch(self, factor: float) -> None:
        """Move the weights to `factor` times their distance from the first ones."""
        for parameter, first in zip(self._parameters, self._first):
            parameter.lerp_(first.to(parameter), 1 - factor)

    def count_search(self) -> None:
        self._searches += 1
        if not self._is_promising or self._searches == len(_SHARES):
            self.end()
        self._is_promising = False

    def end(self) -> None:
        self._first = Shelf()

    def saved(self) -> dict[str, Any]:
        return {"first": self._first.saved(), "searches": self._searches}


def batch_norms_in_training(module: nn.Module) -> list[nn.Module]:
    return [layer for layer in module.modules() if isinstance(layer, _BATCH_NORMS) and layer.training]


@contextmanager
def batch_statistics(module: nn.Module) -> Iterator[None]:
    """A context in which validation normalises as training does. Running statistics suit only the present weights."""

    def choose(running: dict[str, Tensor | None], layer: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        x = args[0] if args else kwargs["input"]
        has_statistics = x.numel() > x.shape[1]  # a last batch of one row has none
        for name, tensor in running.items():
            setattr(layer, name, None if has_statistics else tensor)

    with ExitStack() as undo:
        for layer in batch_norms_in_training(module):
            running = {name: getattr(layer, name) for name in ("running_mean", "running_var")}
            for name, tensor in running.items():
                undo.callback(setattr, layer, name, tensor)
            undo.enter_context(layer.register_forward_pre_hook(partial(choose, running), with_kwargs=True))
        yield
