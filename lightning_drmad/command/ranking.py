"""Ends a `--multirun` with a table of its jobs, from the best to the worst."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from lightning_drmad.command.arguments import is_first_rank, overrides_in
from lightning_drmad.command.sweeps import group_of
from lightning_drmad.formats.catalogue import RESULT

#: The override with which Hydra calls `Ranking`, whichever config the user has named.
REGISTRATION = f"++hydra.callbacks.drmad_ranking._target_={__name__}.Ranking"


class Ranked(NamedTuple):
    folder: Path
    overrides: list[str]
    result: dict[str, Any]

    @property
    def loss(self) -> float:
        score = self.result.get("score")
        return math.inf if score is None else -score if self.result["mode"] == "max" else score


class Ranking(Callback):
    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if is_first_rank() and (jobs := sorted(_jobs_in(folder), key=lambda job: job.loss)):
            header, rows = _table(jobs)
            widths = [max(len(str(cell)) for cell in column) for column in zip(header, *rows)]
            lines = ("  ".join(f"{cell!s:<{width}}" for cell, width in zip(row, widths)) for row in (header, *rows))
            print("", *map(str.rstrip, lines), sep="\n")
            print(f"\nThe best job is in {jobs[0].folder}. Its tuned.yaml trains that model again.")
            _log_to_wandb(jobs[0].folder, header, rows, folder)


def _jobs_in(sweep: Path) -> list[Ranked]:
    results = sorted(path for path in sweep.rglob("result.json") if path.with_name("command.json").exists())
    return [
        Ranked(path.parent, overrides_in(path.parent), RESULT.unwrap(json.loads(path.read_bytes()), path))
        for path in results
    ]


def _table(jobs: list[Ranked]) -> tuple[list[str], list[list[Any]]]:
    shared = set.intersection(*(set(job.overrides) for job in jobs))
    rows = [
        [
            rank,
            job.result.get("score") and float(f"{job.result['score']:.4g}"),
            " ".join(override for override in job.overrides if override not in shared),
            job.result.get("verdict") or "no control",
            str(job.folder),
        ]
        for rank, job in enumerate(jobs, 1)
    ]
    return ["rank", jobs[0].result.get("monitor", "score"), "settings", "tuning", "folder"], rows


def _log_to_wandb(best: Path, header: list[str], rows: list[list[Any]], sweep: Path) -> None:
    """If the jobs logged to W&B, add a run to their group, with the table and the winner's config."""
    settings = yaml.safe_load((best / "config.yaml").read_bytes())
    if not str((settings["logger"] or {}).get("_target_")).endswith("WandbLogger"):
        return
    import wandb

    from lightning_drmad.adapter.loggers import wandb_run  # late, so that --help need not import Lightning
    from lightning_drmad.command.job_logger import job_logger

    settings["logger"] |= {"name": "ranking", "id": None}
    with job_logger(settings, sweep, group_of(sweep)) as logger:
        run = wandb_run(logger)
        run.log({"ranking": wandb.Table(columns=list(header), data=rows)})
        run.summary.update({"best_folder": str(best), "best_score": rows[0][1]})
