"""Measures one method on one workload, in a process of its own."""

from __future__ import annotations

import ctypes
import gc
import logging
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks import ours, rivals
from benchmarks.digit_workloads import WORKLOADS, Workload
from lightning_drmad import Exact, Implicit, Shortcut

RIVALS: dict[str, Callable[..., Any]] = {
    "higher": rivals.higher_unrolled,
    "TorchOpt unrolled": rivals.torchopt_unrolled,
    "TorchOpt implicit, CG": partial(rivals.torchopt_implicit, "cg"),
    "TorchOpt implicit, Neumann": partial(rivals.torchopt_implicit, "neumann"),
}


def _rival(function: Callable[..., Any], workload: Workload, net: torch.nn.Module, data: Any) -> dict[str, Any]:
    found = function(workload, net, data, workload.log_strengths(net))
    return {"hypergradient": torch.cat([part.flatten() for part in found.values()])}


METHODS: dict[str, Callable[..., dict[str, Any]]] = {
    "bare loop": ours.bare_loop,
    "Lightning fit": ours.lightning_fit,
    "Shortcut": partial(ours.hypergradient, Shortcut()),
    "Shortcut, light": partial(ours.hypergradient, Shortcut(waypoints=8, reverse_steps=150)),
    "Exact": partial(ours.hypergradient, Exact()),
    "Implicit": partial(ours.hypergradient, Implicit()),
    "Online": ours.online_fit,
    **{name: partial(_rival, function) for name, function in RIVALS.items()},
}


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    # The fork server has done the imports and nothing else, so each process starts alike and at once.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.measure", "torch._dynamo"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def prepare(threads: int) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.ERROR)


def measure(method: str, name: str, steps: int, root: str, threads: int, seed: int = 0) -> dict[str, Any]:
    """Seconds and resident memory for one call, after a short one has loaded whatever the method loads once."""
    prepare(threads)
    workload = replace(WORKLOADS[name], steps=steps)
    data, net = workload.data(root, seed), workload.net(seed)
    warm_up = replace(workload if _megabytes(net) < 100 else WORKLOADS["transformer"], steps=3)
    METHODS[method](warm_up, warm_up.net(), data)
    return watched(lambda: METHODS[method](workload, net, data)) | {"weight_mb": _megabytes(net)}


def _megabytes(net: torch.nn.Module) -> float:
    return sum(parameter.nbytes for parameter in net.parameters()) / 2**20


def _resident_mb(field: str) -> float:
    return (
        next(int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if field in line)
        / 1024
    )


def watched(work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Linux only. The kernel's own high-water mark misses no peak, as sampling would."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed by the warm-up would hide growth
    Path("/proc/self/clear_refs").write_text("5")
    before, started = _resident_mb("VmRSS"), time.perf_counter()
    found = work()
    seconds, peak = time.perf_counter() - started, _resident_mb("VmHWM")
    found = {key: value.numpy() if isinstance(value, torch.Tensor) else value for key, value in found.items()}
    return found | {"seconds": seconds, "growth_mb": peak - before, "peak_mb": peak}
