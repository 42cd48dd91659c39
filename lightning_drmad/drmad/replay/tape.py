"""The tape: a light record of every step and batch of a fit, without the weights, and its form in a checkpoint."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_unflatten

from lightning_drmad.base.errors import DivergenceError
from lightning_drmad.base.serialisation import plain_settings
from lightning_drmad.drmad.reverse.run import Clipping, Step
from lightning_drmad.fit.loaders import Draw, Draws, IndexedLoader
from lightning_drmad.fit.randomness import RandomState


class Source(NamedTuple):
    """The training loaders, and how Lightning nests their batches."""

    loaders: tuple[IndexedLoader, ...]
    nesting: TreeSpec

    def read(self, draws: Draws, read: Callable[[IndexedLoader, Draw], Any]) -> Any:
        """Build a batch as Lightning would, from what `read` returns for each loader's draw."""
        parts = [draw and read(loader, draw) for loader, draw in zip(self.loaders, draws)]
        return parts[0] if self.nesting.is_leaf() else tree_unflatten(parts, self.nesting)


class Batch(NamedTuple):
    """What is needed to repeat one call of `training_step`.

    The batch is read again from `source` by its `draws`. Without a source, the batch itself is in `stored`.
    `attributes` is a reading from `Attributes`. The random states are None where they were not watched, and the first
    also where nothing was drawn between reading the batch and the step.
    """

    source: Source | None
    stored: Any
    draws: Draws | None
    epoch: int
    batch_idx: int
    global_step: int
    attributes: tuple[Any, ...]
    random_before_transfer: RandomState | None
    random_before_step: RandomState | None


def _storable(value: Any) -> bool:
    """Whether a value is made only of tensors and built-in types, which a checkpoint can hold safely."""
    if isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return type(value) in (tuple, list, dict) and all(_storable(part) for part in parts)
    return value is None or type(value) in (bool, int, float, str, Tensor)


class Tape:
    """The optimizer steps of a fit, in order. `batches[i]` holds the batches that gave `steps[i]` a loss."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.batches: list[tuple[Batch, ...]] = []
        self._unread: list[tuple[int, Tensor]] = []
        self._divergence: DivergenceError | None = None
        self._raw_settings: list[dict[str, Any]] = []
        self._settings: tuple[dict[str, Any], ...] = ()

    def settings_of(self, groups: list[dict[str, Any]]) -> tuple[dict[str, Any], ...]:
        """The settings of each parameter group. Steps share one object for as long as the settings stay the same."""
        raw = [{**group, "params": None} for group in groups]
        if any(isinstance(group["lr"], Tensor) for group in raw) or raw != self._raw_settings:
            self._raw_settings, self._settings = raw, tuple(plain_settings(group) for group in raw)
        return self._settings

    def add(self, step: Step, batches: list[Batch], losses: list[Tensor]) -> None:
        """Append a step. Its losses stay on their device until `read_losses`, so that training need not wait."""
        self._unread += [(len(self.steps), loss) for loss in losses]
        self.steps.append(step)
        self.batches.append(tuple(batches))

    def read_losses(self) -> DivergenceError | None:
        """Copy the waiting losses into their steps. Return the error for the first that was not finite, if any."""
        unread, self._unread = self._unread, []
        numbers = torch.stack([loss for _, loss in unread]).tolist() if unread else []
        for (index, _), number in zip(unread, numbers):
            self.steps[index].losses.append(number)
            if not math.isfinite(number) and self._divergence is None:
                self._divergence = DivergenceError(
                    f"The training loss is not finite ({number}) at step {index}. Lower the learning rate or the "
                    "penalty, and check the data for NaN."
                )
        return self._divergence

    def saved(self) -> dict[str, Any] | None:
        """The tape as plain data; None if it cannot be stored, or a new fit could not read its batches again."""
        self.read_losses()
        batches = [batch for window in self.batches for batch in window]
        if any(batch.source is None or batch.source is not batches[0].source for batch in batches):
            return None
        states: dict[int, tuple[Any, ...]] = {}  # shared states stay shared in the file

        def plain(state: RandomState | None) -> tuple[Any, ...] | None:
            return state and states.setdefault(id(state), tuple(state))

        indices = array("i")
        draws: list[tuple[Any, ...] | None] = []
        for draw in (draw for batch in batches for draw in batch.draws or ()):
            if draw is None:
                draws.append(None)
            elif isinstance(draw.indices, array):
                indices += draw.indices
                draws.append((len(draw.indices), None, plain(draw.random), draw.order))
            elif _storable(draw.indices):
                draws.append((None, draw.indices, plain(draw.random), draw.order))
            else:
                return None
        if not all(_storable(step.settings) for step in self.steps[:1]):
            return None
        return {
            "steps": [(s.settings, s.idle, s.window, s.clipping and tuple(s.clipping), *s[4:]) for s in self.steps],
            "batches": [(*b[3:7], plain(b.random_before_transfer), plain(b.random_before_step)) for b in batches],
            "tickets": draws,
            "indices": torch.tensor(np.array(indices)),
        }

    def resume(self, saved: dict[str, Any], source: Source) -> None:
        """Fill an empty tape from what `saved` returned. Its batches will be read from `source`."""

        def state(plain: tuple[Any, ...] | None) -> RandomState | None:
            return None if plain is None else RandomState(*plain)

        indices, draws, start = array("i", saved["indices"].tolist()), [], 0
        for entry in saved["tickets"]:
            length, other, random, order = entry or (None,) * 4
            drawn = other if length is None else indices[start : start + length]
            draws.append(entry and Draw(drawn, state(random), order))
            start += length or 0
        each = len(source.loaders)
        batches = iter(
            Batch(source, None, tuple(draws[n * each : (n + 1) * each]), epoch, i, step, attributes, state(a), state(b))
            for n, (epoch, i, step, attributes, a, b) in enumerate(saved["batches"])
        )
        for settings, idle, window, clipping, losses, scale in saved["steps"]:
            self.steps.append(Step(settings, idle, window, clipping and Clipping(*clipping), list(losses), scale))
            self.batches.append(tuple(next(batches) for _ in losses))
