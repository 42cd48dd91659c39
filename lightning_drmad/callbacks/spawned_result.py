"""Carries a result from a process that `ddp_spawn` started back to the one that called `fit`."""

from __future__ import annotations

import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

from lightning_drmad.storage import from_bytes, to_bytes


class SpawnedResult:
    """A private temporary file, made only if something is sent. Copies in other processes share its name."""

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir()) / f"lightning-drmad-{uuid.uuid4().hex}"
        weakref.finalize(self, self._path.unlink, missing_ok=True)
        self.in_a_worker = False  # where a slower rank must not take what is meant for the caller

    def send(self, content: Any) -> None:
        handle, draft = tempfile.mkstemp(dir=self._path.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(to_bytes(content))
        os.replace(draft, self._path)

    def receive(self) -> Any:
        """What was sent since the last call, or None."""
        if self.in_a_worker or not self._path.exists():
            return None
        content = from_bytes(self._path.read_bytes())
        self._path.unlink()
        return content
