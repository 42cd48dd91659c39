"""The starting point that all the fits of a tuning share, and a snapshot of what they change outside the model."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import ROOT_PACKAGES, is_a, overrides
from lightning_drmad.base.tensors import on_cpu
from lightning_drmad.fit.module_state import refill
from lightning_drmad.fit.randomness import GENERATORS, rewinder

_DEEPEST = 5  # a DataModule, its loader, that one's dataset, the dataset under it, and its transform
_LARGEST_COPY = 2**24  # bytes
_LONGEST_SEARCH = 64  # entries of a container
_NEVER_KEPT = ("callbacks.EarlyStopping", "callbacks.Checkpoint", "callbacks.Timer")
_NOT_SEARCHED = ("builtins", "pandas", "logging", "threading", "multiprocessing", "omegaconf", "_io", "tempfile")


@dataclass
class Start:
    """The weights and random state that every fit starts from, as data that can be saved.

    Attributes:
        weights: The model's `state_dict`.
        random: The fields of the global `RandomState`.
        generators: The states of the data loaders' own generators.
    """

    weights: dict[str, Tensor]
    random: tuple[Any, ...]
    generators: list[Tensor] = field(default_factory=list)


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    """A copy on the CPU of the tensors in the model's `state_dict`, leaving out uninitialised lazy ones."""
    return weights_in(model.state_dict())


def weights_in(state: Mapping[str, Any]) -> dict[str, Tensor]:
    return on_cpu({name: x for name, x in state.items() if isinstance(x, Tensor) and not nn.parameter.is_lazy(x)})


class ExternalState:
    """A snapshot of the objects outside the model that outlive a fit, which can be restored before the next one.

    Those are the data objects, and any optimizer, scheduler or callback that the user keeps from fit to fit. It is a
    `Watcher`, because the optimizer can only be seen once a fit is running.
    """

    def __init__(self, data: Iterable[Any], callbacks: Iterable[Any]) -> None:
        self._undo: list[Callable[[], object]] = []
        self._seen: set[int] = set()
        self._first_states: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        for source in data:
            self._snapshot(source, 0)
        for callback in callbacks:
            self._snapshot_callback(callback)

    def _snapshot(self, item: Any, depth: int, *, in_dataset: bool = False) -> None:
        """Note how to restore `item` and what it holds, within the limits on depth and size."""
        if id(item) in self._seen or depth > _DEEPEST or isinstance(item, type | nn.Module) or is_a(item, "Trainer"):
            return
        self._seen.add(id(item))
        if isinstance(item, GENERATORS):
            self._undo.append(rewinder(item))
        elif isinstance(item, Tensor | np.ndarray):
            if _is_small_and_writable(item):
                self._undo.append(partial(_overwrite, item, item.clone() if isinstance(item, Tensor) else item.copy()))
        elif isinstance(item, list | tuple | dict):
            if isinstance(item, list) or (isinstance(item, dict) and not in_dataset):  # a dataset's dict is a cache
                self._undo.append(partial(refill, item, dict(item) if isinstance(item, dict) else list(item)))
            for child in (item.values() if isinstance(item, dict) else item) if len(item) <= _LONGEST_SEARCH else ():
                self._snapshot(child, depth, in_dataset=in_dataset)
        elif _is_searched(item):
            self._undo.append(partial(refill, vars(item), dict(vars(item))))
            for child in vars(item).values():
                self._snapshot(child, depth + 1, in_dataset=isinstance(item, Dataset))

    def _snapshot_callback(self, callback: Any) -> None:
        """Note how to restore a callback. A user's lists are left to grow, since they usually collect results."""
        if type(callback).__module__.split(".")[0] in ROOT_PACKAGES:
            self._snapshot(callback, _DEEPEST)
        self._undo.append(partial(refill, vars(callback), dict(vars(callback))))
        for child in vars(callback).values():
            if isinstance(child, (Tensor, *GENERATORS)):
                self._snapshot(child, _DEEPEST)
        if overrides(callback, "load_state_dict") and not is_a(callback, *_NEVER_KEPT):
            state = copy.deepcopy(callback.state_dict())
            self._undo.insert(0, lambda: callback.load_state_dict(copy.deepcopy(state)))

    def at_setup(self, fit: Fit) -> None:
        pass

    def at_start(self, fit: Fit) -> None:
        parts: list[Any] = [*fit.optimizers, *(config.scheduler for config in fit.trainer.lr_scheduler_configs)]
        for part in parts:
            if part not in self._first_states:
                self._first_states[part] = copy.deepcopy(part.state_dict())

    def restore(self) -> None:
        """Put every object back, in place, as it was when first seen."""
        for undo in self._undo:
            undo()
        for part, state in self._first_states.items():
            if isinstance(part, torch.optim.Optimizer):
                del part.param_groups[len(state["param_groups"]) :]
            part.load_state_dict(copy.deepcopy(state))


def _is_searched(item: Any) -> bool:
    package = (type(item).__module__ or "").split(".")[0]
    return isinstance(getattr(item, "__dict__", None), dict) and package not in _NOT_SEARCHED


def _is_small_and_writable(array: Tensor | np.ndarray) -> bool:
    if isinstance(array, np.ndarray):
        return type(array) is np.ndarray and array.flags.writeable and array.nbytes <= _LARGEST_COPY
    plain = type(array) is Tensor and array.layout == torch.strided and not array.is_nested
    return (
        plain
        and array.is_contiguous()
        and not (array.requires_grad or array.is_inference())
        and array.nbytes <= _LARGEST_COPY
    )


def _overwrite(array: Any, saved: Any) -> None:
    if array.shape == saved.shape:
        array[...] = saved
