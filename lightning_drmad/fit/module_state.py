"""Saves and restores everything that a model's steps might change, whatever holds it.

`ModuleState` is the snapshot. `LeftoverGraphs` uses one to find the tensors that a step stored on the model, and cuts
them from their autograd graphs.
"""

from __future__ import annotations

import types
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from lightning_drmad.adapter.packages import ROOT_PACKAGES, classes
from lightning_drmad.autodiff.traced_numbers import TracedNumber
from lightning_drmad.base.shelf import Shelf
from lightning_drmad.base.tensors import is_plain
from lightning_drmad.fit.copy_on_write import CopyOnWrite
from lightning_drmad.fit.randomness import GENERATORS, rewinder

# Not part of a model's own state, or too large to search.
_OPAQUE = (
    *classes("Trainer", "Callback", "loggers.Logger", "LightningDataModule"),
    *(DataLoader, Dataset, torch.optim.Optimizer),
    *(type, types.ModuleType, types.FunctionType, types.MethodType, str, int, float, types.NoneType),
)
_FRAMEWORKS = (*ROOT_PACKAGES, "torch", "lightning_drmad", "omegaconf", "wandb", "logging", "threading", "pandas")
_DEEPEST_HELPER = 2  # a meter on the model, and a meter in that
_MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))
# These two only save time: they make up most of a layer's attributes.
_SCALARS = frozenset({bool, int, float, str, types.NoneType})
_HOOKS = frozenset(name for name in _MODULE_ATTRIBUTES if "hook" in name)
_ABSENT = object()


class ModuleState:
    """A snapshot of the containers, tensors and random generators that can be reached from a module.

    That covers buffers, metrics, lists and helper objects, and whatever can be reached from `others`. Of the
    parameters, only those in `parameters` are copied. The contents of the tensors in `ignoring` are left out. Restoring
    works in place, so references held elsewhere stay valid. Whatever `lazily` covers is always put back, but is copied
    only if it is written to.
    """

    def __init__(
        self,
        module: nn.Module,
        parameters: Iterable[Tensor] = (),
        ignoring: Iterable[Tensor] = (),
        others: Iterable[Any] = (),
        lazily: CopyOnWrite | None = None,
    ) -> None:
        covered = {id(tensor) for tensor in lazily.covered} if lazily else set()
        parameters = (parameter for parameter in parameters if id(parameter) not in covered)
        #: Every dict, list, set and deque that was found, each with a shallow copy of its contents.
        self.containers: list[tuple[Any, Any]] = []
        self._scripted: list[tuple[nn.Module, dict[str, Any]]] = []
        self._growable: list[tuple[Any, Any]] = []
        self._parameters = [p for p in parameters if not nn.parameter.is_lazy(p) and is_plain(p)]
        self._shelf, self._places = Shelf(self._parameters), {id(p): i for i, p in enumerate(self._parameters)}
        self._tensors: list[tuple[Tensor, Tensor]] = []
        self._rewinders: list[Callable[[], object]] = [lazily.copies().restore] if lazily and covered else []
        self._seen = {id(tensor) for tensor in ignoring} | covered
        for root in (module, *others):
            self._visit(root, 0, internal=False)

    def _visit(self, item: Any, depth: int, *, internal: bool) -> None:
        """Saves `item` and what it holds. `depth` counts nested helper objects; `trim` skips `internal` containers."""
        if isinstance(item, _OPAQUE) or id(item) in self._seen:
            return
        self._seen.add(id(item))
        if isinstance(item, Tensor):
            if (
                not isinstance(item, nn.Parameter)
                and not nn.parameter.is_lazy(item)
                and item.grad_fn is None
                and is_plain(item)
            ):
                self._tensors.append((item, item.detach().clone()))
        elif isinstance(item, torch.jit.ScriptModule):  # it keeps its attributes outside Python
            own = dict(item.named_parameters(recurse=False)) | dict(item.named_buffers(recurse=False))
            self._scripted.append((item, own | {"training": item.training}))
            self._visit((*own.values(), *item.children()), 0, internal=True)
        elif isinstance(item, nn.Module):
            self._visit_module(item)
        elif isinstance(item, dict | list | set | deque):
            saved = dict(item) if isinstance(item, dict) else list(item)
            self.containers.append((item, saved))
            if not internal:
                self._growable.append((item, saved))
            for child in saved.values() if isinstance(saved, dict) else saved:
                self._visit(child, depth, internal=False)
        elif isinstance(item, tuple):
            for child in item:
                self._visit(child, depth, internal=False)
        elif isinstance(item, GENERATORS):
            self._rewinders.append(rewinder(item))
        elif depth < _DEEPEST_HELPER and hasattr(item, "__dict__") and not _belongs_to_a_framework(item):
            self._visit(vars(item), depth + 1, internal=True)

    def _visit_module(self, module: nn.Module) -> None:
        attributes = vars(module)
        # A lazy module changes its class and hooks when it first runs, which cannot be undone.
        if isinstance(module, nn.modules.lazy.LazyModuleMixin):
            self._rewinders.append(partial(attributes.update, training=attributes["training"]))
        else:
            self.containers.append((attributes, dict(attributes)))
        for name, child in attributes.items():
            if type(child) not in _SCALARS and name not in _HOOKS and not (name.startswith("_") and "hook" in name):
                self._visit(child, 0, internal=name in _MODULE_ATTRIBUTES)

    def tensors(self) -> list[Tensor]:
        """The tensors whose contents were saved. None of them had a graph at that time."""
        return [*self._parameters, *(tensor for tensor, _ in self._tensors)]

    def on_the_host(self, tensors: Iterable[Tensor]) -> list[Tensor]:
        """CPU copies of `tensors`, which must not be written to: a saved parameter's is the snapshot's own copy."""
        return [
            self._shelf.on_the_host(self._places[id(x)]) if id(x) in self._places else x.detach().to("cpu", copy=True)
            for x in tensors
        ]

    def restore_parameters(self, parameters: Iterable[Tensor]) -> None:
        """Puts back those of these parameters that were saved."""
        for parameter in (without_graph(p) for p in parameters if id(p) in self._places):
            saved = self._shelf[self._places[id(parameter)]]
            if parameter.requires_grad and parameter.shape == saved.shape:
                parameter.data.copy_(saved)  # comparing first would wait for the device
            else:
                overwrite(parameter, saved)

    def trim(self) -> None:
        """Restores only the containers whose length has changed.

        It is cheap enough to follow every replayed step, so that lists of outputs keep no graphs alive.
        """
        for container, saved in self._growable:
            if len(container) != len(saved):
                refill(container, saved)

    def restore(self) -> None:
        """Puts everything back as it was saved. It may be called more than once."""
        for container, saved in self.containers:
            refill(container, saved)
        for module, attributes in self._scripted:
            for name, value in attributes.items():
                setattr(module, name, value)
        self.restore_parameters(self._parameters)
        for tensor, saved in self._tensors:
            overwrite(without_graph(tensor), saved)
        for restore in self._rewinders:
            restore()

    def substitute(self, replace: Callable[[Tensor], Tensor]) -> None:
        """Puts `replace(tensor)` wherever a dict or list holds a tensor, until `restore` is called."""
        for container, saved in self.containers:
            if isinstance(container, dict | list):
                for key, item in saved.items() if isinstance(saved, dict) else enumerate(saved):
                    if isinstance(item, Tensor):
                        container[key] = replace(item)
        for module, attributes in self._scripted:
            for name in attributes.keys() - {"training"}:
                setattr(module, name, replace(attributes[name]))


def without_graph(tensor: Tensor) -> Tensor:
    """Returns `tensor`, detached in place from any graph that it gained when another tensor was written into it."""
    if tensor.grad_fn is not None:
        (tensor if tensor._base is None else tensor._base).detach_()
    return tensor


@torch.no_grad()
def overwrite(tensor: Tensor, saved: Tensor) -> None:
    """Gives `tensor` the contents and shape of `saved`, in place."""
    if tensor.shape != saved.shape:
        tensor.data = saved.to(tensor.device, copy=True)
    elif not torch.equal(tensor, saved.to(tensor)):  # an expanded or inference tensor cannot be written to
        with torch.inference_mode(tensor.is_inference()), torch.no_grad():
            tensor.copy_(saved)


def _belongs_to_a_framework(item: object) -> bool:
    package = (type(item).__module__ or "").partition(".")[0]
    return package in _FRAMEWORKS


def refill(container: Any, saved: Any) -> None:
    """Gives a dict, list, set or deque the contents of `saved`, in place."""
    if isinstance(saved, dict):
        if len(container) == len(saved) and all(container.get(key, saved) is item for key, item in saved.items()):
            return
        container.clear()
        container.update(saved)
    elif len(container) != len(saved) or any(now is not then for now, then in zip(container, saved)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(saved)


class LeftoverGraphs:
    """Cuts the autograd graphs of leftovers: the tensors that steps have stored on the model since `state` was saved.

    A leftover, such as a loss appended to a list, would otherwise keep its step's whole graph alive. `anchor` is an
    optional leaf of value zero that is added to each leftover, so a derivative that reaches it shows that later code
    read one.
    """

    def __init__(self, state: ModuleState, anchor: Tensor | None = None) -> None:
        self._state, self._anchor = state, anchor
        self._lengths_at_last_cut: dict[int, tuple[Any, int]] = {}  # so that a cut looks only at new entries

    @torch.enable_grad()
    def cut(self) -> None:
        """Detaches every leftover, and ties it to the anchor if there is one."""
        for tensor in self._state.tensors():
            if tensor.grad_fn is not None:
                without_graph(tensor).add_(0 if self._anchor is None else self._anchor)
        for container, saved in self._state.containers:
            self._cut_within(container, saved)

    def _cut_within(self, container: Any, saved: Any) -> None:
        if isinstance(container, dict):
            changed = [key for key, item in container.items() if saved.get(key, _ABSENT) is not item]
        elif isinstance(container, list | deque):
            _, done = self._lengths_at_last_cut.get(id(container), (None, 0))
            self._lengths_at_last_cut[id(container)] = container, len(container)
            places = range(done if done < len(container) else 0, len(container))
            changed = [place for place in places if place >= len(saved) or saved[place] is not container[place]]
        else:
            return
        for key in changed:
            if (loose := self._detached(container[key])) is not container[key]:
                container[key] = loose

    def _detached(self, item: Any) -> Any:
        if isinstance(item, TracedNumber):
            return float(item) if self._anchor is None else TracedNumber(item, self._detached(item.tensor))
        if isinstance(item, Tensor) and item.grad_fn is not None and not isinstance(item, nn.Parameter):
            loose = self._anchor is None or item.layout != torch.strided
            return item.detach() if loose else item.detach() + cast(Tensor, self._anchor)
        if type(item) is tuple:
            return tuple(map(self._detached, item))
        if isinstance(item, dict | list | deque):
            self._cut_within(item, {} if isinstance(item, dict) else ())
        return item
