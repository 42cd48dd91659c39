"""Keeps the baselines' results in benchmarks/stored/, so that each runs once. Delete a file to measure it again.

This library's own results are never stored: they would outlive the code that made them.
"""

from __future__ import annotations

import fcntl
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("stored")


def entries(path: Path) -> dict[str, Any]:
    """All that a JSON file holds so far."""
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def stored(path: Path, key: str, measure: Callable[[], Any]) -> Any:
    """The result under `key` in a JSON file. If there is none, `measure` is run and its result is added.

    Several processes may add to one file at once.
    """
    if key not in entries(path):
        result = measure()
        with _locked(path.parent):
            _replace(path, {key: result} | entries(path))
    return entries(path)[key]


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _replace(path: Path, results: dict[str, Any]) -> None:
    """One result to a line, for short diffs. A reader sees the old file or the new, never a part."""
    lines = (f"{json.dumps(key)}: {json.dumps(results[key])}" for key in sorted(results))
    draft = path.with_suffix(".partial")
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    draft.replace(path)
