"""Finds what `torch.compile` covers in a model, and notices when it compiles again."""

from __future__ import annotations

from typing import Any

from torch import nn
from torch._dynamo.utils import counters


def compiled_layers(module: nn.Module) -> set[nn.Module]:
    """The layers that lie within a compiled module, or within one that has a compiled method."""
    return {layer for owner in module.modules() if _is_compiled(owner) for layer in owner.modules()}


def _is_compiled(layer: nn.Module) -> bool:
    own_classes = (kind for kind in type(layer).__mro__ if not kind.__module__.startswith(("torch.", "builtins")))
    members = [member for holder in (layer, *own_classes) for member in vars(holder).values()]
    return any(map(_is_compiled_function, members))


def _is_compiled_function(member: Any) -> bool:
    marks = getattr(member, "__dict__", {}) if callable(member) else {}
    return "_torchdynamo_orig_callable" in marks and not marks.get("_torchdynamo_disable")


def graphs_compiled() -> int:
    """How many graphs this process has compiled so far."""
    return counters["stats"]["unique_graphs"]
