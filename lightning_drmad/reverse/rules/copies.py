"""A copy of the user's optimizer that steps other tensors, as the real one stood at a recorded step."""

from __future__ import annotations

import copy
from collections import OrderedDict, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.rules.base import Settings, State

#: The entry of a group's recorded settings that holds `memory_of` it.
MEMORY = "memory beside the state"
_EVERY_OPTIMIZERS = ("state", "param_groups", "defaults", "step", "_step_count", "_opt_called")


def refusal(optimizer: Optimizer, cause: str) -> DrMADError:
    return DrMADError(
        f"The step of {type(optimizer).__name__} cannot be reversed: {cause}. Use Online, which takes any optimizer, "
        "or tune with one from torch.optim."
    )


def memory_of(optimizer: Optimizer, group: Mapping[str, Any]) -> dict[str, Any]:
    """The counters and caches that a step may keep outside the state of its weights."""
    attributes = {k: x for k, x in vars(optimizer).items() if k not in _EVERY_OPTIMIZERS and not k.endswith("_hooks")}
    for name, item in attributes.items():
        if isinstance(item, Optimizer):
            raise refusal(optimizer, f"it wraps another optimizer, as its {name!r}")
    places: dict[str, dict[Any, Any]] = {
        "group": {k: x for k, x in group.items() if k not in ("params", "param_names", "lr")},
        "attributes": attributes,
        "state": {key: item for key, item in optimizer.state.items() if not isinstance(key, Tensor)},
    }
    for name, item in (entry for place in places.values() for entry in place.items()):
        if any(isinstance(x, nn.Module) or (isinstance(x, Tensor) and x.numel() > 1) for x in tree_leaves(item)):
            raise refusal(optimizer, f"it keeps tensors outside its state, in {name!r}")
    return {where: copy.deepcopy({k: x for k, x in place.items() if _is_data(x)}) for where, place in places.items()}


def _is_data(item: Any) -> bool:
    return all(x is None or isinstance(x, bool | int | float | str | Tensor) for x in tree_leaves(item))


def bare_copy(optimizer: Optimizer, weights: Sequence[Tensor], states: Sequence[State]) -> Optimizer:
    """Without hooks, scheduler or groups."""
    twin = object.__new__(type(optimizer))
    for name, attribute in vars(optimizer).items():
        if name != "step":  # a scheduler's wrapper, bound to the original
            vars(twin)[name] = OrderedDict() if name.endswith("_hooks") else attribute
    twin.state = defaultdict(dict, zip(weights, states))
    return twin


def take_step(twin: Optimizer, groups: Sequence[tuple[Settings, Sequence[Tensor]]], **overrides: Any) -> None:
    """The weights must hold their gradients. `overrides` replace settings that a group has."""
    twin.param_groups = []
    for settings, weights in groups:
        group = {**settings, "params": list(weights)}
        if (memory := copy.deepcopy(group.pop(MEMORY, None))) is not None:
            group |= memory["group"]
            vars(twin).update(memory["attributes"])
            twin.state.update(memory["state"])
        twin.param_groups.append(group | {name: value for name, value in overrides.items() if name in group})
    if groups:
        twin.step(lambda: 0.0)  # Lightning always passes a closure
