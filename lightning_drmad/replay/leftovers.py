"""Cuts the graphs off what a followed step left on the model: metric states, running totals, lists of outputs."""

from __future__ import annotations

from collections import deque
from typing import Any, cast

import torch
from torch import Tensor, nn

from lightning_drmad.replay.module_state import ModuleState, without_graph
from lightning_drmad.tracing.numbers import Traced

_ABSENT = object()


class Leftovers:
    """With an `anchor`, a zero leaf, each leftover is tied to it: a derivative that reaches it has read one."""

    def __init__(self, state: ModuleState, anchor: Tensor | None = None) -> None:
        self._state, self._anchor = state, anchor
        self._lists: dict[int, tuple[Any, int]] = {}  # each with its length at the last cut, so that no cut is long

    @torch.enable_grad()
    def cut(self) -> None:
        for tensor in self._state.tensors():
            if tensor.grad_fn is not None:
                without_graph(tensor).add_(0 if self._anchor is None else self._anchor)
        for container, saved in self._state.containers:
            self._cut_within(container, saved)

    def _cut_within(self, container: Any, saved: Any) -> None:
        if isinstance(container, dict):
            changed = [key for key, item in container.items() if saved.get(key, _ABSENT) is not item]
        elif isinstance(container, list | deque):
            _, done = self._lists.get(id(container), (None, 0))
            self._lists[id(container)] = container, len(container)
            places = range(done if done < len(container) else 0, len(container))
            changed = [place for place in places if place >= len(saved) or saved[place] is not container[place]]
        else:
            return
        for key in changed:
            if (loose := self._loose(container[key])) is not container[key]:
                container[key] = loose

    def _loose(self, item: Any) -> Any:
        if isinstance(item, Traced):
            return float(item) if self._anchor is None else Traced(item, self._loose(item.tensor))
        if isinstance(item, Tensor) and item.grad_fn is not None and not isinstance(item, nn.Parameter):
            loose = self._anchor is None or item.layout != torch.strided
            return item.detach() if loose else item.detach() + cast(Tensor, self._anchor)
        if type(item) is tuple:
            return tuple(map(self._loose, item))
        if isinstance(item, dict | list | deque):
            self._cut_within(item, {} if isinstance(item, dict) else ())
        return item
