"""Keeps the user's validation hooks from writing files while they run for this library."""

from __future__ import annotations

import builtins
import io
import os
import pathlib
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch

from lightning_drmad.base.patches import Patch, all_shadowed, nothing


def files_unchanged() -> AbstractContextManager[None]:
    """A context in which this thread's writing, renaming and removing of files succeeds, but does nothing.

    A hook that saves the best weights would otherwise save those of a trial. It covers Python's own `open`, and the
    savers of torch and safetensors, which go round that.
    """
    caller, real_open = (os.getpid(), threading.get_ident()), io.open

    def here(owner: Any, name: str, replacement: Callable[..., Any]) -> Patch:
        original = getattr(owner, name)

        def either(*arguments: Any, **options: Any) -> Any:
            is_caller = (os.getpid(), threading.get_ident()) == caller  # loggers' threads and workers carry on
            return (replacement if is_caller else original)(*arguments, **options)

        return owner, name, either

    def open_for_nothing(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
        if isinstance(file, int) or options.get("opener") or not set(mode) & set("wax+"):
            return real_open(file, mode, *arguments, **options)
        return real_open(os.devnull, mode.replace("x", "w"), *arguments, **options)

    def save_in_memory_only(content: Any, f: Any, *arguments: Any, **options: Any) -> None:
        if not isinstance(f, str | os.PathLike):
            torch.serialization.save(content, f, *arguments, **options)

    # Python 3.10's pathlib keeps references of its own to these functions.
    of_paths = [pathlib._normal_accessor] if hasattr(pathlib, "_normal_accessor") else []
    patches = [here(owner, "open", open_for_nothing) for owner in (builtins, io, *of_paths)]
    patches += [here(owner, name, nothing) for owner in (os, *of_paths) for name in ("replace", "rename", "unlink")]
    patches.append(here(os, "remove", nothing))
    patches.append(here(torch, "save", save_in_memory_only))
    if "safetensors.torch" in sys.modules:
        patches.append(here(sys.modules["safetensors.torch"], "serialize_file", nothing))
    return all_shadowed(patches)
