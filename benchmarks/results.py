"""Runs the paper's experiments through the `drmad` command, and prints their tables.

Every call runs them anew, in a new folder inside `--output`, so that no figure is older than the code.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_drmad.recipes.classifiers import Classifier
from torch import nn

from benchmarks import ours
from benchmarks.digit_workloads import WORKLOADS, Workload, part
from benchmarks.markdown import mean_and_deviation, table
from benchmarks.measure import prepare
from lightning_drmad import Shortcut, compare_to_exact

_PAPER = WORKLOADS["mlp"]
_ADAM = replace(_PAPER, adam=True, lr=1e-3)
_MNIST = {"mnist_sgd": _PAPER, "mnist_adam": _ADAM}
_LOG_STRENGTHS = (-12, -10, -9, -8, -7, -6.5, -6, -5)
EXPERIMENTS = {
    "mnist_sgd": "experiment=mnist",
    "mnist_sgd_exact": "experiment=mnist reverse=exact",
    "mnist_adam": "experiment=mnist model/optimizer=adam",
    "mnist_adam_exact": "experiment=mnist model/optimizer=adam reverse=exact",
    "figure3": "experiment=figure3",
    "server": "experiment=server",
    "omniglot": "experiment=omniglot_paper",
    "omniglot_exact": "experiment=omniglot_paper reverse=exact "
    "comparisons.separate=null comparisons.shared_bottom=null",
    "cleaning": "experiment=cleaning",
    "cnn": "experiment=cnn",
}


def _run(name: str, seed: int, data: Path, output: Path) -> Path:
    folder = output / name / str(seed)
    settings = [*EXPERIMENTS[name].split(), f"seed={seed}", "threads=1", f"hydra.run.dir={folder}"]
    settings += [] if name == "cnn" else [f"data.root={data / ('omniglot' if 'omniglot' in name else 'mnist')}"]
    settings += ["comparisons.long=null"] if name == "figure3" and seed > 0 else []
    subprocess.run([sys.executable, "-m", "lightning_drmad", *settings], check=True, stdout=sys.stderr)
    return folder


def _rows(name: str, folders: list[Path]) -> list[list[str]]:
    arms: dict[str, list[dict[str, Any]]] = {}
    for folder in folders:
        for path in (folder / "result.json", *sorted(folder.glob("*/result.json"))):
            arm = name if path.parent == folder else f"{name}, {path.parent.name}"
            arms.setdefault(arm, []).append(json.loads(path.read_text()))
    return [_row(arm, results) for arm, results in arms.items()]


def _row(arm: str, results: list[dict[str, Any]]) -> list[str]:
    def cell(pick: Callable[[dict[str, Any]], float], style: str) -> str:
        return mean_and_deviation([pick(result) for result in results], style)

    def at(key: str, best: bool, scale: int = 1) -> Callable[[dict[str, Any]], float]:
        return lambda result: scale * result["history"][result["best_step"] * best][key]

    measures = [f"{key} {cell(lambda r, key=key: r['measures'][key], '.3f')}" for key in results[0]["measures"]]  # type: ignore[misc]
    if results[0].get("refit"):
        measures.append(f"refit test loss {cell(lambda result: result['refit']['test_loss'], '.3f')}")
    return [
        arm,
        ", ".join(str(result["best_step"]) for result in results),
        *(cell(at("test_loss", best), ".3f") for best in (False, True)),
        *(cell(at("test_error", best, 100), ".1f") for best in (False, True)),
        "; ".join([*measures, "losses " + " ".join(f"{at('test_loss', True)(result):.4f}" for result in results)]),
    ]


def _best_single_strength(workload: Workload, root: str, seed: int) -> float:
    """The test loss of the strength with the lowest loss on the whole validation set."""
    data, losses = workload.data(root, seed), []
    for log_strength in _LOG_STRENGTHS:
        net = workload.net(seed)
        ours.train(workload, net, data, replace(workload, log_strength=log_strength).log_strengths(net))
        pairs = (part(data, name) for name in ("val", "test"))
        losses.append([float(nn.functional.cross_entropy(net(x), y)) for x, y in pairs])
    return min(losses)[1]


def _print_baselines(root: str, seeds: list[int]) -> None:
    for name, workload in _MNIST.items():
        losses = [_best_single_strength(workload, root, seed) for seed in seeds]
        print(f"{name}, best single strength: {mean_and_deviation(losses)};", *(f"{loss:.4f}" for loss in losses))


def _print_cosines(root: str, seeds: list[int]) -> None:
    def compared(workload: Workload, seed: int) -> Any:
        model, drmad = Classifier(workload.net(seed), 10, workload.optimizer()), ours.callback(workload, Shortcut())
        return compare_to_exact(lambda: ours.trainer(workload), drmad, model, datamodule=workload.data(root, seed))

    columns = {"the paper's SGD": _PAPER, "SGD 0.02": replace(_PAPER, lr=0.02), "Adam 1e-3": _ADAM}
    for name, workload in columns.items():
        found = [compared(workload, seed) for seed in seeds]
        cosine, size = (mean_and_deviation([getattr(f, key) for f in found], ".2f") for key in ("cosine", "norm_ratio"))
        print(f"{name}: cosine {cosine}, norm ratio {size}", flush=True)


def main() -> None:
    extras = {"baselines": _print_baselines, "cosines": _print_cosines}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*EXPERIMENTS, *extras], default=[*EXPERIMENTS, *extras])
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds mnist/ and omniglot/")
    parser.add_argument("--output", type=Path, default=Path("outputs/results"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    prepare(threads=1)
    options.output.mkdir(parents=True, exist_ok=True)
    output = Path(tempfile.mkdtemp(prefix=time.strftime("%Y-%m-%d_%H-%M_"), dir=options.output))
    rows = []
    for name in options.only:
        if name in extras:
            extras[name](str(options.data / "mnist"), options.seeds)
        else:
            rows += _rows(name, [_run(name, seed, options.data, output) for seed in options.seeds])
    losses = ["Untuned test loss", "Tuned", "Untuned test error, %", "Tuned"]
    print(table(["Experiment", "Best steps", *losses, "Measures, and each seed"], rows) if rows else "")


if __name__ == "__main__":
    main()
