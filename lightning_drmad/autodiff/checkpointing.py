"""Turns off activation checkpointing and compilation, so that a step leaves one whole graph, and turns the first on."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.utils import checkpoint

from lightning_drmad.base.errors import DrMADWarning
from lightning_drmad.base.patches import shadowed

_HOOK = getattr(checkpoint, "_checkpoint_hook", None)


@contextmanager
def whole_graphs() -> Iterator[None]:
    """A context with no activation checkpointing, no `torch.compile` and no TorchScript fusion.

    Checkpointing would run a block again during the backward pass, outside the modes that make it twice differentiable.
    """
    _warn_if_checkpointing_survives()
    with _without_checkpointing(), torch.compiler.set_stance("force_eager"), torch.jit.optimized_execution(False):
        yield


@contextmanager
def _without_checkpointing() -> Iterator[None]:
    # torch has no switch for this. Without its hook, the non-reentrant form keeps its activations.
    plain_call = SimpleNamespace(apply=lambda function, _, *arguments: function(*arguments))
    with shadowed(checkpoint, "_checkpoint_hook", nullcontext), shadowed(checkpoint, "CheckpointFunction", plain_call):
        yield


@contextmanager
def own_checkpointing() -> Iterator[None]:
    """A context inside `whole_graphs` that has checkpointing again, in the form that `torch.autograd.grad` accepts."""

    def apply(function: Callable[..., Any], keeps_random: bool, *arguments: Any) -> Any:
        return checkpoint.checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=keeps_random)

    non_reentrant = SimpleNamespace(apply=apply)
    with shadowed(checkpoint, "_checkpoint_hook", _HOOK), shadowed(checkpoint, "CheckpointFunction", non_reentrant):
        yield


@cache
def _warn_if_checkpointing_survives() -> None:
    """A later torch may no longer use what is patched. Trying it once keeps that from going unnoticed."""
    calls = []

    def block(x: Tensor) -> Tensor:
        calls.append(x)
        return x.sin()

    with _without_checkpointing(), torch.enable_grad():
        for reentrant in (False, True):
            x = torch.ones(1, device="cpu", requires_grad=True)
            checkpoint.checkpoint(block, x, use_reentrant=reentrant).backward()
    if len(calls) > 2:
        warnings.warn(
            f"Activation checkpointing cannot be turned off under torch {torch.__version__}, so a model that uses it "
            "may be tuned wrongly. If yours does, turn it off while tuning.",
            DrMADWarning,
            stacklevel=1,
        )
