"""Tensors on disk, in files that load without running code."""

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
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


class Format(Versioned):
    """A versioned file of tensors and plain data."""

    def save(self, path: str | os.PathLike[str], content: Mapping[str, Any]) -> Path:
        return write_atomically(path, to_bytes(self.wrap(content)))

    def load(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        return self.unwrap(_read(path), path)


def _read(path: str | os.PathLike[str]) -> Any:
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


def _callback_state_2(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"old_axes": True, "ranks": [rank | {"reached": None} for rank in old["ranks"]]}


VALUES = Format("lightning-drmad values", 2, {1: lambda old: old | {"old_axes": True}})
CALLBACK_STATE = Format("lightning-drmad callback state", 2, {1: _callback_state_2})
CALLBACK_KEY = "DrMAD"


def carrying(
    values: Mapping[str, Tensor], *, first_weights: Mapping[str, Tensor] | None = None, old_axes: bool = False
) -> dict[str, Tensor]:
    """Values that carry, as a `state_dict` carries its metadata, the weights that they were tuned from.

    `old_axes` marks those that go back to version 1: see `Grouped.with_old_axes`.
    """
    if not first_weights and not old_axes:
        return dict(values)
    marked = OrderedDict(values)
    vars(marked).update(first_weights=dict(first_weights or {}) or None, old_axes=old_axes)
    return marked


def first_weights_of(values: Mapping[str, Tensor] | None) -> dict[str, Tensor] | None:
    return getattr(values, "first_weights", None)


def has_old_axes(*values: Mapping[str, Tensor] | None) -> bool:
    return any(getattr(each, "old_axes", False) for each in values)


def save_values(values: Mapping[str, Tensor], path: str | os.PathLike[str]) -> None:
    """Write values, such as `result.hyperparameters`, and any first weights they carry, for `load_values`."""
    plain = {key: value.detach().cpu().clone() for key, value in values.items()}
    VALUES.save(path, {"values": plain, "first_weights": first_weights_of(values), "old_axes": has_old_axes(values)})


def load_values(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    """Read values onto the CPU, from a file that `save_values` wrote or from a Lightning checkpoint."""
    stored = _read(path)
    if isinstance(stored, dict) and CALLBACK_KEY in stored.get("callbacks", ()):
        content = CALLBACK_STATE.unwrap(stored["callbacks"][CALLBACK_KEY], path)
    else:
        content = VALUES.unwrap(stored, path)
    return carrying(content["values"], first_weights=content.get("first_weights"), old_axes=content["old_axes"])
