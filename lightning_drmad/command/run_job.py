"""Runs one job of the command, which is a main tuning run and any comparison runs, and writes its files."""

from __future__ import annotations

import json
import math
import shlex
import sys
from pathlib import Path
from typing import Any
from urllib.parse import quote

import torch
import yaml

from lightning_drmad import DrMADError, Result, save_values, write_report
from lightning_drmad.adapter.packages import package_of, retargeted
from lightning_drmad.base.files import write_atomically
from lightning_drmad.base.serialisation import to_bytes
from lightning_drmad.command.arguments import is_first_rank
from lightning_drmad.command.failures import tidy_warnings
from lightning_drmad.command.job_logger import job_logger
from lightning_drmad.command.targets import build, check, located
from lightning_drmad.command.tune import Tuned, tune
from lightning_drmad.formats.catalogue import RESULT
from lightning_drmad.report.result import score
from lightning_drmad.report.summary import summary

_FIELDS = ("mode", "refit", "monitor", "metrics", "verdict", "comparison", "checkpoint")


def run_job(settings: dict[str, Any], folder: Path, group: str | None = None) -> float:
    """Tune, run the comparisons, draw the figures, and return the main run's `score_of`.

    Only rank 0 logs and writes the results. `group` names the sweep that the job belongs to, if any.
    """
    tidy_warnings()
    variants = {name: patched(settings, patch) for name, patch in settings["comparisons"].items() if patch is not None}
    for variant in (settings, *variants.values()):
        check({key: node for key, node in variant.items() if key not in ("comparisons", "label")})
    if settings["threads"] is not None:
        if settings["threads"] < 1:
            raise DrMADError(f"threads must be at least 1; got {settings['threads']}.")
        torch.set_num_threads(settings["threads"])
    is_first = is_first_rank()
    try:
        with job_logger(settings | {"logger": _logger_node(settings) if is_first else None}, folder, group) as logger:
            main = tune(settings, folder, logger)
            runs = {settings["label"]: main}
            if is_first:
                _write_run(main, settings, folder)
            for name, variant in variants.items():
                label = variant["label"] if variant["label"] != settings["label"] else name
                runs[label] = tune(variant, folder / name)
                if is_first:
                    _write_run(runs[label], variant, folder / name)
            if is_first:
                _draw_and_summarise(runs, settings, folder)
    except (KeyboardInterrupt, SystemExit):
        if is_first:
            print(f"\nStopped. To carry on: drmad {shlex.quote(f'resume={folder}')}", file=sys.stderr)
        raise
    return score_of(main.result)


def score_of(result: Result) -> float:
    """Return the number by which sweeps compare jobs: the monitor, for the model that the job ends with.

    `DrMAD` flatters the validation data that it was tuned on, so there it is the held-out loss.
    """
    scores = result.chosen.get("scores", {})
    is_flattered = "reverse_steps" in result.chosen and scores.get("is_objective", True) and not result.checkpoint
    number = None if is_flattered else result.metrics.get(result.monitor)
    return score(result.chosen, result.mode) if number is None else number


def _logger_node(settings: dict[str, Any]) -> Any:
    """Return the logger's config, pointed at the model's Lightning package if the model's `_target_` reveals it."""
    target = isinstance(settings["model"], dict) and settings["model"].get("_target_")
    return retargeted(settings["logger"], package_of(located(target, "model")) if target else None)


def patched(node: Any, patch: Any) -> Any:
    """Return the config `node` with `patch` applied. Dicts are merged, unless the patch has its own `_target_`."""
    if not (isinstance(node, dict) and isinstance(patch, dict)) or "_target_" in patch:
        return patch
    return node | {key: patched(node.get(key), value) for key, value in patch.items()}


def _write_run(run: Tuned, settings: dict[str, Any], folder: Path) -> None:
    save_values(run.result.hyperparameters, folder / "values.pt")
    write_atomically(folder / "weights.pt", to_bytes(run.model.state_dict()))
    write_atomically(folder / "config.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
    write_atomically(folder / "tuned.yaml", _config_to_train_again(run.result, settings, folder))
    _write_result(run.result, folder, {})
    names, show = (getattr(run.data, name, None) for name in ("input_names", "show_example"))
    write_report(run.result, folder / "report.html", input_names=names, show_example=show)
    for name in run.result.names_of_example_weights():
        run.result.write_examples(folder / f"{quote(name, safe='')}.csv", name, show_example=show)


def _config_to_train_again(result: Result, settings: dict[str, Any], folder: Path) -> str:
    again = {"tuner": "frozen", "values": str((folder / "values.pt").resolve()), "comparisons": {}, "figures": {}}
    command = f"drmad --config-path {shlex.quote(str(folder.resolve()))} --config-name tuned"
    notes = ["To train again with the tuned values, and without tuning:", f"  {command}"]
    if result.settings:
        notes += ["They come to these settings:", *(f"  {key}: {x:.6g}" for key, x in result.settings.items())]
    comments = "".join(f"# {line}\n" for note in notes for line in note.splitlines())
    return comments + yaml.safe_dump(settings | again, sort_keys=False, allow_unicode=True)


def _write_result(result: Result, folder: Path, measures: dict[str, Any]) -> None:
    content: dict[str, Any] = {
        "n_hyperparameters": result.n_hyperparameters,
        "best_step": result.best_step,
        "measures": measures,
    }
    content["settings"] = result.settings
    content |= {name: getattr(result, name) for name in _FIELDS}
    content["score"] = number if math.isfinite(number := score_of(result)) else None
    write_atomically(folder / "result.json", json.dumps(RESULT.wrap(content | {"history": result.history}), indent=2))


def _draw_and_summarise(runs: dict[str, Tuned], settings: dict[str, Any], folder: Path) -> None:
    """Draw the configured figures, add their measures to `result.json`, and print a summary of every run."""
    measures: dict[str, Any] = {}
    for name, node in settings["figures"].items():
        if node:
            measures |= build(node, _partial_=True)(runs, folder / f"{name}.png") or {}
    _write_result(runs[settings["label"]].result, folder, measures)
    for label, run in runs.items():
        print(f"\n{label}: " if len(runs) > 1 else "\n", summary(run.result), sep="")
    for name, value in measures.items():
        print(f"  {name.replace('_', ' ')}: {value:.4g}")
    files = [
        "report.html",
        *sorted(path.name for pattern in ("*.png", "*.csv") for path in folder.glob(pattern)),
        "result.json",
        "tuned.yaml",
        "values.pt",
        "weights.pt",
    ]
    print(f"\nIn {folder}: {', '.join(files)}")
