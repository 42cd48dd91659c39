"""Saves and restores a model's buffers for a replay, and accounts for the initialisation of lazy modules."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import is_plain
from lightning_drmad.fit.randomness import RandomState


def _buffer(layer: nn.Module, name: str) -> Tensor | None:
    return layer._buffers[name] if name in layer._buffers else None  # noqa: SIM401  TorchScript's has no `get`


def _may_change(buffer: Tensor | None) -> TypeGuard[Tensor]:
    """Whether a buffer is worth copying: it exists, is initialised and is an ordinary tensor."""
    return buffer is not None and not nn.parameter.is_lazy(buffer) and is_plain(buffer)


class Buffers:
    """Copies and restores all the buffers of a model. Every list of them is in the order of `places`.

    A buffer is found by its layer and name rather than by identity, since a step may assign a new tensor to it.
    """

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._device = device
        self.places = [(layer, name) for layer in module.modules() for name, _ in layer._buffers.items()]

    def live(self) -> list[Tensor | None]:
        """The tensors that the model holds at present, not copied."""
        return [_buffer(layer, name) for layer, name in self.places]

    def copies(self) -> list[Tensor | None]:
        """A copy of each buffer; None for one that is unset, still lazy or not an ordinary tensor."""
        return [b.detach().clone() if _may_change(b) else None for b in self.live()]

    def take_first_ranks(self, ranks: Ranks) -> None:
        """Load rank 0's buffers on every rank, as DDP does before validation."""
        self.load(ranks.from_first(self.copies()))

    @torch.no_grad()
    def load(self, copies: Sequence[Tensor | None]) -> None:
        """Restore the buffers from what `copies` returned, in place where shape and layout allow."""
        for (layer, name), copy in zip(self.places, copies):
            buffer = _buffer(layer, name)
            if buffer is not None and not nn.parameter.is_lazy(buffer) and not is_plain(buffer):
                continue
            if copy is None or buffer is None or buffer.shape != copy.shape or not buffer.is_contiguous():
                layer._buffers[name] = (
                    copy if copy is None else copy.to(self._device if buffer is None else buffer.device, copy=True)
                )
            else:
                buffer.data.copy_(copy)  # unnoticed by the graphs that `Exact` keeps


class LazyStart:
    """Makes the first forward pass of a model with lazy modules replayable.

    A lazy module creates its tensors in the middle of that pass, and draws random numbers to do so. The replay finds it
    initialised and draws none, so later dropout masks would differ. `random_after` therefore keeps, by module path, the
    random state that followed each initialisation.
    """

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._module, self._device = module, device
        self.random_after: dict[str, tuple[Any, ...]] = {}

    def watch(self, buffers: Buffers, first_copies: list[Tensor | None], hooks: ExitStack) -> None:
        """Add hooks that note the random state after each initialisation, and put the new buffers in `first_copies`."""
        for path, layer in self._module.named_modules():

            def note(layer: nn.Module, _: Any, path: str = path) -> None:
                if path not in self.random_after:
                    self.random_after[path] = tuple(RandomState.now(self._device))
                    for position, (copy, place) in enumerate(zip(buffers.copies(), buffers.places)):
                        if place[0] is layer:
                            first_copies[position] = copy

            if any(nn.parameter.is_lazy(t) for t in (*layer.parameters(recurse=False), *layer.buffers(recurse=False))):
                hooks.callback(layer.register_forward_pre_hook(note).remove)

    def replay(self, hooks: ExitStack) -> None:
        """Add hooks that jump to the noted random state when each of those modules is first called."""
        pending = dict(self.random_after)
        for path in self.random_after:

            def jump(layer: nn.Module, _: Any, path: str = path) -> None:
                if path in pending:
                    RandomState(*pending.pop(path)).restore(self._device)

            hooks.callback(self._module.get_submodule(path).register_forward_pre_hook(jump).remove)
