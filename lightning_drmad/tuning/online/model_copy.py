"""A copy of the model at one step of a fit, to go back to."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from lightning_drmad.shelf import Shelf
from lightning_drmad.tensors import host_copy_of, is_plain
from lightning_drmad.training.module_state import overwrite
from lightning_drmad.training.weights import TrainedWeights


class ModelCopy:
    """The trained weights and the buffers, once `take` has been called.

    `saved` is what the method of that name returned, or nothing.
    """

    def __init__(self, weights: TrainedWeights, saved: dict[str, Any]) -> None:
        self._weights, self._module = weights, weights.effects.layout.module
        self._copy = Shelf(saved.get("copy", []))
        self._buffers: dict[str, Tensor] = saved.get("buffers", {})

    def __bool__(self) -> bool:
        return bool(self._copy)

    def take(self) -> None:
        buffers = {name: x for name, x in self._module.named_buffers() if x.is_floating_point() and is_plain(x)}
        self._copy = Shelf(self._weights.trained())
        self._buffers = dict(zip(buffers, host_copy_of(list(buffers.values()))))

    def forget(self) -> None:
        self._copy, self._buffers = Shelf(), {}

    @torch.no_grad()
    def load(self) -> None:
        """Put the copy into the model."""
        for parameter, kept in zip(self._weights.parameters, self._copy):
            parameter.copy_(kept)
        self._weights.finish_update()  # applies any weight map
        for name, buffer in self._module.named_buffers():
            if name in self._buffers:
                overwrite(buffer, self._buffers[name])

    def go_back(self) -> None:
        """Put the copy into the model, and make the optimizer forget the gradients since."""
        self.load()
        self._weights.optimizer.state.clear()

    def saved(self) -> dict[str, Any]:
        return {"copy": self._copy.saved(), "buffers": self._buffers}
