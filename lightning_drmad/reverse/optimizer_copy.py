"""A copy of the user's optimizer that steps other tensors, as the real one stood at a recorded step."""

from __future__ import annotations

import copy
from collections import OrderedDict, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer, SparseAdam
from torch.utils._pytree import tree_leaves

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.rules.rule import Settings, State
from lightning_drmad.reverse.run import Run, Snapshot, host_state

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


def bare_optimizer_copy(optimizer: Optimizer, weights: Sequence[Tensor], states: Sequence[State]) -> Optimizer:
    """Without hooks, scheduler or groups."""
    duplicate = object.__new__(type(optimizer))
    for name, attribute in vars(optimizer).items():
        if name != "step":  # a scheduler's wrapper, bound to the original
            vars(duplicate)[name] = OrderedDict() if name.endswith("_hooks") else attribute
    duplicate.state = defaultdict(dict, zip(weights, states))
    return duplicate


def take_step(duplicate: Optimizer, groups: Sequence[tuple[Settings, Sequence[Tensor]]], **overrides: Any) -> None:
    """The weights must hold their gradients. `overrides` replace settings that a group has."""
    duplicate.param_groups = []
    for settings, weights in groups:
        group = {**settings, "params": list(weights)}
        if (memory := copy.deepcopy(group.pop(MEMORY, None))) is not None:
            group |= memory["group"]
            vars(duplicate).update(memory["attributes"])
            duplicate.state.update(memory["state"])
        duplicate.param_groups.append(group | {name: value for name, value in overrides.items() if name in group})
    if groups:
        duplicate.step(lambda: 0.0)  # Lightning always passes a closure


class OptimizerCopy:
    """A copy of the optimizer, without its hooks or scheduler, that steps its own copy of the weights."""

    def __init__(self, run: Run, start: Snapshot) -> None:
        self._run = run
        self.weights = [weight.to(run.device, copy=True) for weight in start.weights]
        self.optimizer = bare_optimizer_copy(
            run.optimizer, self.weights, [run.placed_state(host_state(state)) for state in start.state]
        )

    @property
    def state(self) -> list[State]:
        return [self.optimizer.state[weight] for weight in self.weights]

    def step(self, index: int, gradient: list[Tensor]) -> None:
        """Take the recorded step from an unclipped gradient, which it may overwrite."""
        clipping = self._run.steps[index].clipping
        self.move(self._run.moving(index), clipping.apply(gradient) if clipping else gradient)

    def move(self, groups: Sequence[tuple[Settings, list[int]]], gradient: list[Tensor]) -> None:
        for weight, part in zip(self.weights, gradient):
            weight.grad = part.to_sparse(1) if isinstance(self.optimizer, SparseAdam) else part
        take_step(self.optimizer, [(settings, [self.weights[i] for i in group]) for settings, group in groups])
