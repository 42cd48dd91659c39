"""Files that are written whole or not at all, carry a version, and load without running code."""

from __future__ import annotations

import glob
import io
import os
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> Path:
    """Replace `path` in one step, so that a crash or a full disk leaves the earlier file whole."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for left_by_a_crash in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            left_by_a_crash.unlink(missing_ok=True)
        try:
            with draft.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DrMADError(
            f"Could not write {path}: {error.strerror or error}. Any earlier version of the file is unchanged. "
            "Free some disk space or choose a folder you can write to, then run again."
        ) from error
    return path


def to_bytes(content: Any) -> bytes:
    """Serialise tensors, numbers, strings and containers of them."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


@dataclass(frozen=True)
class Format:
    """A stored format: its name, and the newest version this release writes and reads."""

    name: str
    version: int

    def wrap(self, content: Mapping[str, Any]) -> dict[str, Any]:
        return {"format": self.name, "version": self.version, **content}

    def unwrap(self, stored: Any, source: object) -> dict[str, Any]:
        if not isinstance(stored, dict) or stored.get("format") != self.name or type(stored.get("version")) is not int:
            raise DrMADError(f"{source} is not in the {self.name} format. Check that it is the file you meant.")
        if stored["version"] > self.version:
            raise DrMADError(
                f"{source} was written by a newer version of lightning-drmad (format {stored['version']}; this one "
                f"reads up to {self.version}). Upgrade lightning-drmad."
            )
        return {key: value for key, value in stored.items() if key not in ("format", "version")}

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


VALUES = Format("lightning-drmad values", 1)
CALLBACK_STATE = Format("lightning-drmad callback state", 1)
CALLBACK_KEY = "DrMAD"


def save_values(values: Mapping[str, Tensor], path: str | os.PathLike[str]) -> None:
    """Write hyperparameter values, such as `result.hyperparameters`, for `load_values` and `Frozen`."""
    VALUES.save(path, {"values": {key: value.detach().cpu().clone() for key, value in values.items()}})


def load_values(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    """Read values onto the CPU, from a file that `save_values` wrote or from a Lightning checkpoint."""
    stored = _read(path)
    if isinstance(stored, dict) and CALLBACK_KEY in stored.get("callbacks", ()):
        return CALLBACK_STATE.unwrap(stored["callbacks"][CALLBACK_KEY], path)["values"]
    return VALUES.unwrap(stored, path)["values"]
