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
        damaged = zipfile.ZipFile(io.BytesIO(data)).testzip()
        if damaged:
            raise zipfile.BadZipFile(damaged)
        stored = from_bytes(data)
    except Exception as error:
        raise DrMADError(
            f"{path} is corrupt, or holds more than tensors and plain data ({type(error).__name__}). "
            "It was left as it is. Restore it from a copy, or move it away to start afresh."
        ) from error
    return stored


VALUES = Format("lightning-drmad values", 2)
CALLBACK_STATE = Format("lightning-drmad callback state", 1)
CALLBACK_KEY = "DrMAD"


def with_first_weights(values: Mapping[str, Tensor], weights: Mapping[str, Tensor] | None) -> dict[str, Tensor]:
    """Values that carry the weights they were tuned from, as a `state_dict` carries its metadata."""
    if not weights:
        return dict(values)
    carrying = OrderedDict(values)
    vars(carrying)["first_weights"] = dict(weights)
    return carrying


def first_weights_of(values: Mapping[str, Tensor] | None) -> dict[str, Tensor] | None:
    return getattr(values, "first_weights", None)


def save_values(values: Mapping[str, Tensor], path: str | os.PathLike[str]) -> None:
    """Write values, such as `result.hyperparameters`, and any first weights they carry, for `load_values`."""
    plain = {key: value.detach().cpu().clone() for key, value in values.items()}
    VALUES.save(path, {"values": plain, "first_weights": first_weights_of(values)})


def load_values(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    """Read values onto the CPU, from a file that `save_values` wrote or from a Lightning checkpoint."""
    stored = _read(path)
    if isinstance(stored, dict) and CALLBACK_KEY in stored.get("callbacks", ()):
        return CALLBACK_STATE.unwrap(stored["callbacks"][CALLBACK_KEY], path)["values"]
    content = VALUES.unwrap(stored, path)
    return with_first_weights(content["values"], content.get("first_weights"))
