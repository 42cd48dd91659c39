"""Support for `--multirun`: names a sweep's group of runs, and refuses sweeps that cannot work with several ranks."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from hydra.types import RunMode

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.formats.catalogue import key_of

_PROCESS_KEYS = ("trainer", "trainer.devices", "trainer.strategy", "trainer.num_nodes", "server.processes")


def group_name(hydra_config: Any) -> str | None:
    """Return the name that a sweep's jobs share in W&B, taken from the sweep's folder, or None outside a sweep."""
    if hydra_config.mode != RunMode.MULTIRUN:
        return None
    return group_of(Path(hydra_config.sweep.dir))


def group_of(sweep: Path) -> str:
    return "-".join(sweep.resolve().parts[-2:])


def _device_count(devices: Any, accelerator: Any) -> int:
    if isinstance(devices, list):
        return len(devices)
    if "," in (text := str(devices)):
        return len([part for part in text.split(",") if part.strip()])
    if text in ("auto", "-1", "None"):
        import torch  # late, so that --help and config errors come at once

        return max(1, torch.cuda.device_count()) if accelerator in ("auto", "gpu", "cuda", None) else 1
    return int(text) if text.isdigit() else 1


def uses_ranks(settings: dict[str, Any]) -> bool:
    """Return whether the job uses a process group: several devices, DDP, or several server processes."""
    trainer, server = settings["trainer"], settings["server"]
    several = _device_count(trainer.get("devices", "auto"), trainer.get("accelerator", "auto")) != 1
    return several or "ddp" in str(trainer.get("strategy")).lower() or server["processes"] * server["nodes"] > 1


def refuse_impossible(settings: dict[str, Any], hydra_config: Any) -> None:
    """Raise for a sweep that would hang or give the ranks different configs.

    Each rank runs the whole sweep for itself, so all of them must meet the same jobs in the same order.
    """
    if hydra_config.mode != RunMode.MULTIRUN or not uses_ranks(settings):
        return
    launcher, sweeper = hydra_config.launcher, hydra_config.sweeper
    if not launcher._target_.endswith(("BasicLauncher", "SlurmLauncher")):
        raise DrMADError(
            f"{launcher._target_.rpartition('.')[2]} cannot be combined with DDP or several server processes: its "
            "workers cannot start ranks. Use the basic launcher, or one process for each job."
        )
    if "optuna" in sweeper._target_.lower() and sweeper.sampler.get("seed", 0) is None:
        raise DrMADError(
            "An unseeded Optuna sweep would give each DDP rank another config. Add hydra.sweeper.sampler.seed=0."
        )
    swept = [key_of(argument) for argument in sys.argv[1:] if "," in argument and "=[" not in argument]
    for key in [*swept, *(sweeper.get("params") or {})]:
        if key in _PROCESS_KEYS:
            raise DrMADError(f"A sweep with DDP cannot vary {key}: the ranks start once. Run one sweep for each value.")
