"""Fetches a missing data file, and checks it before it takes its place."""

from __future__ import annotations

import hashlib
import http.client
import urllib.request
import zlib
from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from lightning_drmad import DrMADError
from lightning_drmad.base.files import write_atomically

_TIMEOUT_SECONDS = 30
#: For a data file, packed or unpacked. MNIST's largest is 47 MB.
MOST_BYTES = 250_000_000


def download(url: str, target: Path, md5: str, *, advice: str, unpack: Callable[[bytes], bytes] = bytes) -> Path:
    """`md5` is that of the content after `unpack`. `advice` says how to supply the file by hand."""
    content = bytearray()
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            size = int(response.headers.get("Content-Length", 0)) or None
            with tqdm(total=size, desc=target.name, unit="B", unit_scale=True) as bar:
                while chunk := response.read(1 << 16):
                    content += chunk
                    bar.update(len(chunk))
                    if len(content) > MOST_BYTES:
                        raise ValueError(f"it is over the limit of {MOST_BYTES:,} bytes")
        found = hashlib.md5(unpack(bytes(content)), usedforsecurity=False).hexdigest()
    except (OSError, EOFError, ValueError, zlib.error, http.client.HTTPException) as error:
        raise DrMADError(f"Could not download {url} ({error}). {advice}") from error
    if found != md5:
        raise DrMADError(f"The download of {url} has the wrong checksum, so it was not kept. {advice}")
    return write_atomically(target, bytes(content))
