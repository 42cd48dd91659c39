"""The values that a set of declarations has for one model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Bounds, Hyperparameter, Layout

Kind = TypeVar("Kind", bound=Hyperparameter)


def checked_declarations(declared: object) -> dict[str, Hyperparameter]:
    example = "such as {'l2': L2()}"
    if not isinstance(declared, Mapping) or not declared:
        raise DrMADError(f"Hyperparameters must be a dict from names to kinds, {example}; got {declared!r}.")
    for name, kind in declared.items():
        if not isinstance(name, str) or not name or "/" in name:
            raise DrMADError(f"A hyperparameter's name must be text with no '/' in it; got {name!r}.")
        if not isinstance(kind, Hyperparameter):
            raise DrMADError(f"{name!r} must be a kind of hyperparameter, {example}; wrap a plain tensor in Free().")
    return dict(declared)


def of_kind(declared: Mapping[str, Hyperparameter], kind: type[Kind]) -> dict[str, Kind]:
    return {name: each for name, each in declared.items() if isinstance(each, kind)}


def owner_of(key: str) -> str:
    """The declared name that a value's key belongs to."""
    return key.partition("/")[0]


def within_bounds(value: Tensor, bounds: Bounds) -> Tensor:
    return value if bounds == (None, None) else value.clamp(*bounds)


def starting_values(
    declared: Mapping[str, Hyperparameter], layout: Layout, given: Mapping[str, Tensor], *, extend: bool = False
) -> dict[str, Tensor]:
    """Each declaration's values: the `given` ones if it has any there, otherwise its initial ones.

    Values for a frozen parameter wait for it to thaw. With `extend`, a parameter that has none gets initial ones.
    """
    frozen = {name for name, parameter in layout.module.named_parameters() if not parameter.requires_grad}
    values: dict[str, Tensor] = {}
    for name, kind in declared.items():
        initial = kind.initial_values(name, layout)
        stored = {key: value for key, value in given.items() if owner_of(key) == name}
        waiting = {key: stored.pop(key) for key in list(stored) if key.partition("/")[2] in frozen}
        stored = initial | stored if extend or not stored else stored
        if _shapes(stored) != _shapes(initial):
            raise DrMADError(
                f"The values given for {name!r} belong to another model or declaration: they are {_shapes(stored)}, "
                f"and this one needs {_shapes(initial)}. Use the model and declaration they were tuned with."
            )
        values |= {key: layout.like_model(value) for key, value in (initial | stored | waiting).items()}
    return values


def _shapes(values: Mapping[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {key: tuple(value.shape) for key, value in values.items()}
