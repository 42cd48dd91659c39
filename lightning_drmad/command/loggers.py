"""The job's logger, from its first row to its exit status."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_drmad.adapter.loggers import wandb_run
from lightning_drmad.adapter.packages import Logger
from lightning_drmad.command.targets import build
from lightning_drmad.errors import DrMADError
from lightning_drmad.files import Versioned, write_atomically

WANDB_RUN = Versioned("lightning-drmad W&B run", 1)


@contextmanager
def job_logger(settings: dict[str, Any], folder: Path, group: str | None) -> Iterator[Logger | None]:
    node = settings["logger"]
    if not node:
        yield None
        return
    arguments: dict[str, Any] = {"save_dir": str(folder)} if node.get("save_dir", "") is None else {}
    if node["_target_"].endswith("WandbLogger"):
        if node.get("offline"):
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline should mean offline
        arguments |= {"id": node.get("id") or _run_id(folder), "group": node.get("group") or group}
    logger = build(node, **arguments)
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


def _run_id(folder: Path) -> str:
    """The same for every attempt in this folder, so that a resumed job continues its run."""
    path = folder / "wandb_run.json"
    if not path.exists():
        write_atomically(path, json.dumps(WANDB_RUN.wrap({"id": uuid.uuid4().hex[:12]})))
    try:
        return WANDB_RUN.unwrap(json.loads(path.read_text()), path)["id"]
    except ValueError as error:
        raise DrMADError(f"{path} is corrupt. Delete it to log to a new W&B run.") from error
