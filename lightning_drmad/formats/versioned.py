"""Marks stored data with the name and version of its format, and reads tensor files without running any code."""

from __future__ import annotations

import io
import os
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.files import write_atomically
from lightning_drmad.base.serialisation import from_bytes, to_bytes

_MOST_UNPACKING = 20


@dataclass(frozen=True)
class Versioned:
    """A format of stored data: its name, and the version that this release writes, which is the newest it reads."""

    name: str
    version: int
    #: For an older version, what turns its content into the next version's.
    migrations: Mapping[int, Callable[[dict[str, Any]], dict[str, Any]]] = field(default_factory=dict)

    def wrap(self, content: Mapping[str, Any]) -> dict[str, Any]:
        """Return `content` with the format's name and version added, ready to store."""
        return {"format": self.name, "version": self.version, **content}

    def unwrap(self, stored: Any, source: object) -> dict[str, Any]:
        """Return the content of stored data, migrated to the present version.

        It raises for another format or a newer version. `source` names the file in the message.
        """
        if not isinstance(stored, dict) or stored.get("format") != self.name or type(stored.get("version")) is not int:
            raise DrMADError(f"{source} is not in the {self.name} format. Check that it is the file you meant.")
        if stored["version"] > self.version:
            raise DrMADError(
                f"{source} was written by a newer version of lightning-drmad (format {stored['version']}; this one "
                f"reads up to {self.version}). Upgrade lightning-drmad."
            )
        content = {key: value for key, value in stored.items() if key not in ("format", "version")}
        for version in range(stored["version"], self.version):
            content = self.migrations.get(version, dict)(content)
        return content


class Format(Versioned):
    """A versioned format for files of tensors and plain data, which it can save and load."""

    def save(self, path: str | os.PathLike[str], content: Mapping[str, Any]) -> Path:
        return write_atomically(path, to_bytes(self.wrap(content)))

    def load(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        return self.unwrap(read_tensor_file(path), path)


def read_tensor_file(path: str | os.PathLike[str]) -> Any:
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
