"""Builds the job's logger, continues its earlier log when the job resumes, and records how the job ended."""

from __future__ import annotations

import csv
import io
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_drmad.adapter.loggers import append_to_csv, latest_csv, wandb_run
from lightning_drmad.adapter.packages import Logger
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.files import write_atomically
from lightning_drmad.command.targets import build
from lightning_drmad.formats.catalogue import WANDB_RUN


@contextmanager
def job_logger(settings: dict[str, Any], folder: Path, group: str | None) -> Iterator[Logger | None]:
    """Yield the logger that the settings describe, or None, after logging the settings to it.

    If the block raises, the run is marked as failed. `group` is the W&B group that a sweep's jobs share.
    """
    node = settings["logger"]
    if not node:
        yield None
        return
    arguments: dict[str, Any] = {"save_dir": str(folder)} if node.get("save_dir", "") is None else {}
    if node["_target_"].endswith("WandbLogger"):
        run_id = node.get("id") or _run_id(folder)
        if node.get("offline"):
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline should mean offline
        arguments |= {"id": run_id, "group": node.get("group") or group}
    logger = build(node, **arguments)
    if "save_dir" in arguments and (folder / "state.pt").exists() and (path := latest_csv(logger)):
        append_to_csv(logger, path, _trim_to_the_last_step(path))
    exit_code = 1
    try:
        if (run := wandb_run(logger)) is not None:
            run.config.update(settings, allow_val_change=True)
        else:
            logger.log_hyperparams(settings)
        yield logger
        exit_code = 0
    finally:
        # Lightning leaves the run open, which would merge a sweep's jobs and show a crash as a success.
        if (run := wandb_run(logger, start=False)) is not None:
            run.finish(exit_code=exit_code)
        elif exit_code:
            logger.finalize("failed")


def _trim_to_the_last_step(path: Path) -> list[str]:
    """Drop a CSV log's rows after the last finished meta-step, and return its columns.

    Those rows belong to the fit that was interrupted, which will be logged again.
    """
    whole_lines = path.read_text().rpartition("\n")[0]
    reader = csv.DictReader(io.StringIO(whole_lines))
    rows, columns, text = list(reader), list(reader.fieldnames or ["step"]), io.StringIO()
    while rows and not rows[-1].get("meta/step"):
        rows.pop()
    writer = csv.DictWriter(text, columns, extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue())
    return columns


def _run_id(folder: Path) -> str:
    """Return the W&B run id stored in `folder`, making one if need be, so that a resumed job continues its run."""
    path = folder / "wandb_run.json"
    if not path.exists():
        write_atomically(path, json.dumps(WANDB_RUN.wrap({"id": uuid.uuid4().hex[:12]})))
    try:
        return WANDB_RUN.unwrap(json.loads(path.read_text()), path)["id"]
    except ValueError as error:
        raise DrMADError(f"{path} is corrupt. Delete it to log to a new W&B run.") from error
