"""Stores tuned values and other tensors in versioned files that load without running any code.

It also attaches to a dict of values the facts that must travel with it, such as the weights it was tuned from.
"""

from __future__ import annotations

import io
import os
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.files import Versioned, write_atomically

_MOST_UNPACKING = 20


def to_bytes(content: Any) -> bytes:
    """Serialise tensors, numbers, strings and containers of them."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Any:
    """Load what `to_bytes` wrote, onto the CPU, without running any code from it."""
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


class Format(Versioned):
    """A versioned format for files of tensors and plain data, which it can save and load."""

    def save(self, path: str | os.PathLike[str], content: Mapping[str, Any]) -> Path:
        return write_atomically(path, to_bytes(self.wrap(content)))

    def load(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        return self.unwrap(_read(path), path)


def _read(path: str | os.PathLike[str]) -> Any:
    """Load a file that `torch.save` wrote, after checking that it is intact and unpacks to a plausible size."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise DrMADError(f"Could not read {path}: {error.strerror}. Check the path.") from error
    try:
        # torch.load skips the archive's checksums, so a flipped bit would pass as a number.
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKING * len(data):
            raise DrMADError(
                f"{path} unpacks past the limit of {_MOST_UNPACKING} times its size, so torch.save did not write it. "
                "Check that it is the file you meant."
            )
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(damaged)
        stored = from_bytes(data)
    except DrMADError:
        raise
    except Exception as error:
        raise DrMADError(
            f"{path} is corrupt, or holds more than tensors and plain data ({type(error).__name__}). "
            "It was left as it is. Restore it from a copy, or move it away to start afresh."
        ) from error
    return stored


def _upgrade_callback_state_1(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"old_axes": True, "ranks": [rank | {"reached": None} for rank in old["ranks"]]}


def _without_own_settings(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"own_settings": {}}


VALUES = Format("lightning-drmad values", 3, {1: lambda old: old | {"old_axes": True}, 2: _without_own_settings})
CALLBACK_STATE = Format("lightning-drmad callback state", 3, {1: _upgrade_callback_state_1, 2: _without_own_settings})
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
    plain = {key: value.detach().cpu().clone() for key, value in values.items()}
    VALUES.save(path, {"values": plain, "first_weights": first_weights_of(values)} | marks_of(values))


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
    stored = _read(path)
    if isinstance(stored, dict) and CALLBACK_KEY in stored.get("callbacks", ()):
        content = CALLBACK_STATE.unwrap(stored["callbacks"][CALLBACK_KEY], path)
    else:
        content = VALUES.unwrap(stored, path)
    return marked_as_stored(content)
