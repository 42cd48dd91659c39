"""How much faster four clients run on two processes than on one, at one thread each."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from lightning_drmad.recipes.classifiers import Classifier

from benchmarks import ours
from benchmarks.digit_workloads import WORKLOADS
from benchmarks.markdown import median_and_range
from benchmarks.measure import prepare
from lightning_drmad import HyperparameterServer, Shortcut


def _serve(processes: int, path: str) -> None:
    prepare(threads=1)
    workload = WORKLOADS["noisy"]
    data, model = workload.data(None), Classifier(workload.net(), 10, workload.optimizer())
    server = HyperparameterServer(
        lambda: ours.trainer(workload), ours.callback(workload, Shortcut()), 4, progress=False
    )
    result = server.fit(model, [data.train_dataloader()] * 4, data.val_dataloader(), processes=processes)
    Path(path).write_text(json.dumps([entry["seconds"] for entry in result.history[1:]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--serve", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        _serve(int(options.serve[0]), options.serve[1])
        return
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for processes in ("1", "2"):
            path = Path(folder, processes)
            subprocess.run([sys.executable, "-m", "benchmarks.server", "--serve", processes, path], check=True)
            seconds[processes] = json.loads(path.read_text())
            print(f"{processes} process(es): {median_and_range(seconds[processes])} seconds for each meta-step")
    print(f"Speed-up: {median(seconds['1']) / median(seconds['2']):.2f}")


if __name__ == "__main__":
    main()
