"""Keeps the baselines' results in benchmarks/stored/, so that each runs once. Delete a file to measure it again."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning_drmad.files import write_atomically

FOLDER = Path(__file__).with_name("stored")


def stored(path: Path, key: str, measure: Callable[[], Any]) -> Any:
    """The result under `key` in a JSON file. If there is none, `measure` is run and its result is added."""

    def read() -> dict[str, Any]:
        return json.loads(path.read_text()) if path.exists() else {}

    if key not in read():
        found = {key: measure()}
        lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in sorted((read() | found).items()))
        write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")
    return read()[key]
