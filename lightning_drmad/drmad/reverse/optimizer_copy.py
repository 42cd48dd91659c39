"""Copies of the user's optimizer, which repeat recorded steps without touching the real optimizer or its weights."""

from __future__ import annotations

import copy
from collections import OrderedDict, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer, SparseAdam
from torch.utils._pytree import tree_leaves

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.drmad.reverse.rules.rule import Settings, State
from lightning_drmad.drmad.reverse.run import Run, Snapshot, host_state

#: The key under which a group's recorded settings hold the result of `memory_of`.
MEMORY = "memory beside the state"
_BASE_ATTRIBUTES = ("state", "param_groups", "defaults", "step", "_step_count", "_opt_called")


def refusal(optimizer: Optimizer, cause: str) -> DrMADError:
    """Return the error for an optimizer that cannot be reversed. `cause` is a clause such as "it has no rate"."""
    return DrMADError(
        f"The step of {type(optimizer).__name__} cannot be reversed: {cause}. Use Online, which takes any optimizer, "
        "or tune with one from torch.optim."
    )


def memory_of(optimizer: Optimizer, group: Mapping[str, Any]) -> dict[str, Any]:
    """Return copies of the counters and other plain data that an optimizer keeps outside its per-weight state.

    They come from the parameter group, the optimizer's attributes, and entries of `state` that belong to no weight. A
    replayed step needs them restored. An optimizer that keeps larger tensors, modules or another optimizer in those
    places is refused.
    """
    attributes = {k: x for k, x in vars(optimizer).items() if k not in _BASE_ATTRIBUTES and not k.endswith("_hooks")}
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
    """Return a shallow copy of the optimizer that has these weights' `states`, and no hooks or scheduler.

    Step it only through `take_step`, which gives it parameter groups of its own.
    """
    duplicate = object.__new__(type(optimizer))
    for name, attribute in vars(optimizer).items():
        if name != "step":  # a scheduler's wrapper, bound to the original
            vars(duplicate)[name] = OrderedDict() if name.endswith("_hooks") else attribute
    duplicate.state = defaultdict(dict, zip(weights, states))
    return duplicate


def take_step(duplicate: Optimizer, groups: Sequence[tuple[Settings, Sequence[Tensor]]], **overrides: Any) -> None:
    """Step a `bare_optimizer_copy` once, with these pairs of settings and weights as its parameter groups.

    Each weight's `grad` must be set. An entry of `overrides` replaces a setting only in the groups that have it.
    """
    duplicate.param_groups = []
    for settings, weights in groups:
        group = {**settings, "params": list(weights)}
        if (memory := copy.deepcopy(group.pop(MEMORY, None))) is not None:
            # `settings` has the same floats, except where a hyperparameter has multiplied one.
            group |= {name: x for name, x in memory["group"].items() if not isinstance(x, float)}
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
        """Repeat recorded step `index`, clipping included, from an unclipped gradient that it may overwrite."""
        clipping = self._run.steps[index].clipping
        self.move(self._run.moving(index), clipping.apply(gradient) if clipping else gradient)

    def move(self, groups: Sequence[tuple[Settings, list[int]]], gradient: list[Tensor]) -> None:
        """Take one step with the gradient as it is. `groups` pairs settings with the indices of their weights."""
        for weight, part in zip(self.weights, gradient):
            weight.grad = part.to_sparse(1) if isinstance(self.optimizer, SparseAdam) else part
        take_step(self.optimizer, [(settings, [self.weights[i] for i in group]) for settings, group in groups])
