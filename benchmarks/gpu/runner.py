"""Runs each check in a process of its own, and prints a table of the outcomes. It fails if any check does."""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial

import lightning
import torch

from benchmarks.gpu import costs, failures, kernels, precision
from benchmarks.gpu.fits import Device, Row
from benchmarks.markdown import table

CHECKS: dict[str, Callable[[Device], Iterator[Row]]] = {
    "placement": kernels.placement,
    "compile": kernels.compiled,
    "fullgraph": partial(kernels.compiled, fullgraph=True),
    "reduce-overhead": partial(kernels.compiled, mode="reduce-overhead"),
    "fused": partial(precision.accumulation, fused=True),
    "unfused": partial(precision.accumulation, fused=False),
    "underflow": precision.underflow,
    "rounding-transformer": partial(precision.rounding, model="transformer"),
    "rounding-cnn": partial(precision.rounding, model="CNN"),
    "noise": kernels.noise,
    "checkpoints": costs.checkpoints,
    "waits": costs.waits,
    "speed": costs.speed,
    "frozen": costs.frozen_backbone,
    "memory": failures.out_of_memory,
    "assertion": failures.assertion,
}
_ALONE = ("speed", "frozen")  # they are timed, and take much of a card


def rows_of(name: str, device: Device) -> list[Row]:
    """One check's rows. If it raises, its last row is a failure, and the traceback is printed."""
    rows: list[Row] = []
    try:
        rows += CHECKS[name](device)
    except Exception as error:
        traceback.print_exc()
        rows.append(Row(name, False, repr(error)[:200]))
    return rows


def _quietly(name: str, device: Device) -> list[Row]:
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    torch.set_num_threads(1)
    with redirect_stdout(None):
        return rows_of(name, device)


def _in_a_process(device: Device, name: str) -> list[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = pool.submit(_quietly, name, device).result()
    print(*(f"{row.name}: {_OUTCOMES[row.passed]}" for row in rows), sep="\n", file=sys.stderr, flush=True)
    return rows


_OUTCOMES = {True: "pass", False: "FAIL", None: "not judged"}


def main() -> None:
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--device", choices=("cuda", "mps", "cpu"), default=found)
    parser.add_argument("--jobs", type=int, default=min(4, os.cpu_count() or 1), help="untimed checks to run at once")
    arguments = parser.parse_args()
    run = partial(_in_a_process, device := Device(arguments.device))
    together = [name for name in arguments.checks if name not in _ALONE]
    with ThreadPoolExecutor(arguments.jobs) as threads:
        done = dict(zip(together, threads.map(run, together)))
    rows = [row for name in arguments.checks for row in done.get(name) or run(name)]
    hardware = torch.cuda.get_device_name() if device.is_cuda else f"{device.type}, at a small size"
    print(f"{hardware}; torch {torch.__version__}; lightning {lightning.__version__}\n")
    print(table(("Check", "Outcome", "Figures"), ((row.name, _OUTCOMES[row.passed], row.figures) for row in rows)))
    sys.exit(any(row.passed is False for row in rows))
