"""The time and memory of one whole hypergradient, training included, beside other libraries and plain fits."""

from __future__ import annotations

import argparse
from collections import defaultdict
from statistics import median
from typing import Any

import numpy as np

from benchmarks.digit_workloads import WORKLOADS
from benchmarks.markdown import median_and_range, table
from benchmarks.measure import METHODS, in_a_new_process, measure

Runs = dict[str, list[dict[str, Any]]]


def _cosine(runs: Runs, method: str) -> str:
    if "Exact" not in runs or "hypergradient" not in runs[method][0]:
        return ""
    found, exact = (runs[name][0]["hypergradient"].astype(float) for name in (method, "Exact"))
    return f"{found @ exact / (np.linalg.norm(found) * np.linalg.norm(exact)):.2f}"


def _report(name: str, steps: int, runs: Runs) -> None:
    def each(method: str, key: str) -> list[float]:
        return [run[key] for run in runs[method]]

    fit = median(each("Lightning fit", "seconds")) if "Lightning fit" in runs else None
    rows = [
        [
            method,
            median_and_range(each(method, "seconds")),
            f"{median(each(method, 'seconds')) / fit:.2f}" if fit else "",
            f"{median(each(method, 'recording_seconds')) / fit:.2f}" if fit and "recording_seconds" in found[0] else "",
            median_and_range(each(method, "growth_mb"), ".0f"),
            f"{median(each(method, 'peak_mb')):.0f}",
            _cosine(runs, method),
        ]
        for method, found in runs.items()
    ]
    header = ["Method", "Seconds", "× fit", "Training alone, × fit", "Memory growth, MB", "Peak, MB", "Cosine to exact"]
    weights = next(iter(runs.values()))[0]["weight_mb"]
    print(f"\n{name}: {steps} steps, {weights:.2f} MB of weights\n\n{table(header, rows)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data/mnist", help="the folder of the MNIST files")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["mlp", "cnn", "transformer"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--steps", type=int, help="in place of each workload's own")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="of the first weights and the data")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    for name in options.workloads:
        steps = options.steps or WORKLOADS[name].steps
        runs: Runs = defaultdict(list)
        for method in options.methods * options.repeats:  # interleaved, so that a slow minute slows them all
            runs[method].append(
                in_a_new_process(measure, method, name, steps, options.data, options.threads, options.seed)
            )
        _report(name, steps, runs)


if __name__ == "__main__":
    main()
