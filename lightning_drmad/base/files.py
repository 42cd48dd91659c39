"""Writes files atomically."""

from __future__ import annotations

import glob
import os
import uuid
from contextlib import suppress
from pathlib import Path

from lightning_drmad.base.errors import DrMADError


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
