"""Saves tensors and plain data in versioned files, and reads them without running any code."""

from __future__ import annotations

import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.files import write_atomically
from lightning_drmad.base.serialisation import from_bytes, to_bytes
from lightning_drmad.formats.versioned import Versioned

_MOST_UNPACKING = 20


def save_tensor_file(kind: Versioned, path: str | os.PathLike[str], content: Mapping[str, Any]) -> Path:
    return write_atomically(path, to_bytes(kind.wrap(content)))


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
