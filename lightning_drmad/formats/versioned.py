"""Marks stored data with the name and version of its format."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lightning_drmad.base.errors import DrMADError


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
