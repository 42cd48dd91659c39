"""Writes files atomically, and marks stored data with the name and version of its format."""

from __future__ import annotations

import glob
import os
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning_drmad.errors import DrMADError


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> Path:
    """Write `content` to `path` in one step, so that a crash or a full disk leaves any earlier file whole."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        earlier = list(path.parent.glob(f".{glob.escape(path.name)}.*.partial"))
        try:
            with draft.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            _put_in_place(draft, path)
        finally:
            draft.unlink(missing_ok=True)
        for other in earlier:  # left by a crash, or overtaken by this one
            with suppress(OSError):
                other.unlink()
    except OSError as error:
        raise DrMADError(
            f"Could not write {path}: {error.strerror or error}. Any earlier version of the file is unchanged. "
            "Free some disk space or choose a folder you can write to, then run again."
        ) from error
    return path


def _put_in_place(draft: Path, path: Path) -> None:
    try:
        draft.replace(path)
    except FileNotFoundError:
        # A writer that overlapped with this one has finished and tidied up, so it counts as the later of the two.
        if not path.exists():
            raise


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
