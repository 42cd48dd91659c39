"""A model's buffers, found by place rather than identity, since steps may assign new ones."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from lightning_drmad.ranks import Ranks
from lightning_drmad.tensors import is_plain
from lightning_drmad.training.randomness import RandomState


def _buffer(layer: nn.Module, name: str) -> Tensor | None:
    return layer._buffers[name] if name in layer._buffers else None  # noqa: SIM401  TorchScript's has no `get`


def _may_change(buffer: Tensor | None) -> TypeGuard[Tensor]:
    return buffer is not None and not nn.parameter.is_lazy(buffer) and is_plain(buffer)


class Buffers:
    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._device = device
        self.places = [(layer, name) for layer in module.modules() for name, _ in layer._buffers.items()]

    def live(self) -> list[Tensor | None]:
        return [_buffer(layer, name) for layer, name in self.places]

    def copies(self) -> list[Tensor | None]:
        return [b.detach().clone() if _may_change(b) else None for b in self.live()]

    def take_first_ranks(self, ranks: Ranks) -> None:
        """DDP hands rank 0's buffers to every rank before validation."""
        self.load(ranks.from_first(self.copies()))

    @torch.no_grad()
    def load(self, copies: Sequence[Tensor | None]) -> None:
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
    """What lazy modules set up in the middle of the first forward pass, which its replay will not do again."""

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._module, self._device = module, device
        self.random_after: dict[str, tuple[Any, ...]] = {}

    def watch(self, buffers: Buffers, first_copies: list[Tensor | None], hooks: ExitStack) -> None:
        """Fill in each lazy module's first buffers, and note where its initialisation left the random stream."""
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
        pending = dict(self.random_after)
        for path in self.random_after:

            def jump(layer: nn.Module, _: Any, path: str = path) -> None:
                if path in pending:
                    RandomState(*pending.pop(path)).restore(self._device)

            hooks.callback(self._module.get_submodule(path).register_forward_pre_hook(jump).remove)
