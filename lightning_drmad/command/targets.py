"""Builds the objects that `_target_` settings describe, after checking the settings against their signatures."""

from __future__ import annotations

import difflib
import inspect
import logging
import re
import types
import typing
from typing import Any

from hydra.utils import get_object, instantiate

from lightning_drmad.base.errors import DrMADError

_SIMPLE_TYPES: dict[Any, tuple[type, ...]] = {
    bool: (bool,),
    int: (int,),
    float: (int, float),
    str: (str,),
    types.NoneType: (types.NoneType,),
}


def build(node: Any, **arguments: Any) -> Any:
    """Instantiate a config node, with `arguments` on top of its own. Return None for an empty node."""
    return instantiate(node, _convert_="all", **arguments) if node else None


def check(node: Any, path: str = "") -> None:
    """Check a config node and everything inside it, without building anything.

    It raises for a target that cannot be imported, a key that the target does not take, a value of the wrong simple
    type, or a decimal comma. `path` is the node's dotted name, for the message.
    """
    if isinstance(node, str) and re.fullmatch(r"-?\d+,\d+([eE]-?\d+)?", node) and not path.endswith("devices"):
        raise DrMADError(f"{path} is {node!r}, a number with a decimal comma. Write {node.replace(',', '.')}.")
    children = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, child in children:
        check(child, f"{path}.{key}".lstrip("."))
    if isinstance(node, dict) and "_target_" in node:
        _check_arguments(located(node["_target_"], path), node, path)


def located(name: Any, path: str) -> Any:
    """Import and return the class or function that a `_target_` names. `path` is its node's name, for the message."""
    logging.getLogger(get_object.__module__).disabled = True  # it would print the error that is explained below
    try:
        return get_object(str(name))
    except (ImportError, ValueError) as error:
        if not isinstance(cause := error.__cause__ or error, ImportError | ValueError | AttributeError):
            raise cause from None  # a mistake in the user's module, whose line the message should show
        raise DrMADError(
            f"{path}._target_ is {name!r}, which cannot be imported ({cause}). Check its spelling, and run from the "
            "folder that holds your code."
        ) from error


def _check_arguments(target: Any, node: dict[str, Any], path: str) -> None:
    try:
        parameters = inspect.signature(target).parameters
    except (TypeError, ValueError):
        return
    try:
        hints = typing.get_type_hints(target.__init__ if inspect.isclass(target) else target)
    except Exception:  # annotations may name what only a type checker imports
        hints = {}
    takes_anything = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for key, value in node.items():
        if key not in parameters and not takes_anything and not str(key).startswith("_"):
            close = difflib.get_close_matches(str(key), parameters, 1)
            advice = f"Did you mean {close[0]}?" if close else f"It takes: {', '.join(parameters)}."
            raise DrMADError(f"{path}.{key} is not a setting of {node['_target_']}. {advice}")
        if key in hints and not _may_match(value, hints[key]):
            expected = getattr(hints[key], "__name__", None) if hints[key] in _SIMPLE_TYPES else hints[key]
            raise DrMADError(f"{path}.{key} must be {str(expected).replace('typing.', '')}; got {value!r}.")


def _may_match(value: Any, hint: Any) -> bool:
    """Return whether `value` may have the type `hint`. Only a scalar that certainly does not is rejected."""
    if not isinstance(value, bool | int | float | str):
        return True
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return any(_may_match(value, option) for option in typing.get_args(hint))
    if hint in _SIMPLE_TYPES:
        return isinstance(value, _SIMPLE_TYPES[hint])
    return getattr(hint, "__name__", None) not in ("Tensor", "list", "tuple")
