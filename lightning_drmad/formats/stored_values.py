"""Stores tuned values in versioned files that load without running any code.

It also attaches to a dict of values the facts that must travel with it, such as the weights it was tuned from.
"""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_drmad.base.tensors import on_cpu
from lightning_drmad.formats.catalogue import CALLBACK_STATE, VALUES
from lightning_drmad.formats.tensor_files import read_tensor_file, save_tensor_file

CALLBACK_KEY = "DrMAD"


def carrying(
    values: Mapping[str, Tensor],
    *,
    first_weights: Mapping[str, Tensor] | None = None,
    old_axes: bool = False,
    own_settings: Mapping[str, float] | None = None,
) -> dict[str, Tensor]:
    """Return a dict of the values with metadata attached as attributes, in the way that a `state_dict` has its own.

    `first_weights` are the initial weights that the values were tuned from. `old_axes` marks values that come from
    format 1: see `Grouped.with_old_axes`. `own_settings` are the optimizer's configured numbers that the values
    multiplied, such as "lr".
    """
    if not (first_weights or old_axes or own_settings):
        return dict(values)
    marked = OrderedDict(values)
    vars(marked).update(first_weights=dict(first_weights or {}) or None, old_axes=old_axes)
    vars(marked).update(own_settings=dict(own_settings or {}))
    return marked


def first_weights_of(values: Mapping[str, Tensor] | None) -> dict[str, Tensor] | None:
    """Return the first weights that `carrying` attached to the values, or None."""
    return getattr(values, "first_weights", None)


def has_old_axes(*values: Mapping[str, Tensor] | None) -> bool:
    """Return whether `carrying` marked any of these dicts of values as coming from format 1."""
    return any(getattr(each, "old_axes", False) for each in values)


def marks_of(*values: Mapping[str, Tensor] | None) -> dict[str, Any]:
    """Return what `carrying` attached to any of these dicts, apart from first weights, as arguments for it."""
    own_settings: dict[str, float] = next(filter(None, (getattr(each, "own_settings", None) for each in values)), {})
    return {"old_axes": has_old_axes(*values), "own_settings": own_settings}


def marked_as_stored(content: Mapping[str, Any]) -> dict[str, Tensor]:
    """Return the values of a stored format's `content`, with all that they carried."""
    marks = {name: content.get(name) for name in ("first_weights", "old_axes", "own_settings")}
    return carrying(content["values"], **marks)  # type: ignore[arg-type]


def save_values(values: Mapping[str, Tensor], path: str | os.PathLike[str]) -> None:
    """Write tuned values to a versioned file that `load_values` reads.

    Use it to keep a result for later training with `Frozen`. A `MetaTrainer`'s values carry the first weights that they
    were tuned from, and these are saved too, which makes the file about as large as the model. The declarations are not
    saved, so the code that loads the values must repeat them.

    Args:
        values: Tensors by key, such as `result.hyperparameters`.
        path: The file to write. Missing folders are created, and an existing file is replaced.

    Example:
        >>> import pathlib, tempfile
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, Online, save_values
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> online = Online({"l2": L2()})
        >>> trainer = Trainer(max_steps=40, callbacks=[online], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_values(online.result.hyperparameters, pathlib.Path(folder, "values.pt"))
    """
    content = {"values": on_cpu(values), "first_weights": first_weights_of(values)}
    save_tensor_file(VALUES, path, content | marks_of(values))


def load_values(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    """Read tuned values onto the CPU, as a dict to pass as `values=` to `Frozen`, `Online` or `DrMAD`.

    It runs no code from the file, so it refuses a checkpoint that holds anything but tensors and plain data. The whole
    file is read into memory.

    Args:
        path: A file that `save_values` wrote, or a Lightning checkpoint of a fit with one of this library's callbacks.

    Example:
        >>> import pathlib, tempfile, torch
        >>> from lightning_drmad import load_values, save_values
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "values.pt")
        ...     save_values({"noise": torch.tensor(0.25)}, path)
        ...     values = load_values(path)
        >>> values["noise"]
        tensor(0.2500)
    """
    stored = read_tensor_file(path)
    if isinstance(stored, dict) and CALLBACK_KEY in stored.get("callbacks", ()):
        content = CALLBACK_STATE.unwrap(stored["callbacks"][CALLBACK_KEY], path)
    else:
        content = VALUES.unwrap(stored, path)
    return marked_as_stored(content)
