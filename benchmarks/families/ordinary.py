"""`Online()` on the twelve workloads, from four starts.

| Start | Stands for | Compared with |
| --- | --- | --- |
| customary | A new model | The plain fit with swept settings |
| swept | A model that someone has tuned | The same |
| too-high | Five times the swept rate | The same |
| patient | Customary settings with early stopping, where the rate is constant | The plain patient fit |

Two rivals keep averaged weights: one has the swept settings, and the other ten times the customary rate.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Method, with_callback
from benchmarks.data_folder import located
from benchmarks.workloads import WORKLOADS, Forecaster, Solubility, Vae, Workload
from benchmarks.workloads.protocol import Training
from benchmarks.workloads.swept import swept_settings
from lightning_drmad import Online

_STARTS = ("customary", "swept", "too-high", "patient")
_SWEEP = "sweep"  # the plain fit with swept settings, as another start's reference


def workloads(data: Path) -> list[Case]:
    cases = [case for workload in WORKLOADS for case in _from_each_start(workload, located(data))]
    return sorted(cases, key=lambda case: _STARTS.index(case.start))


def long(data: Path) -> list[Case]:
    """Ten times the steps with customary settings. The schedule stretches, and there are as many validations."""
    cases = []
    for workload in (Forecaster, Vae, Solubility):
        settings = replace(workload.customary, steps=10 * workload.customary.steps)
        cases.append(_case("long", Training(workload, located(data), settings), {}))
    return cases


def _from_each_start(workload: type[Workload], data: Path) -> list[Case]:
    customary = Training(workload, data, workload.customary)
    swept = Training(workload, data, swept_settings(workload, data))
    sweep = {_SWEEP: _baseline(workload, "swept", swept.fit)}
    tenfold = {"tenfold-averaged": _baseline(workload, "tenfold, averaged", _faster(customary, 10).averaged_fit)}
    averaged = {"swept-averaged": _baseline(workload, "swept, averaged", swept.averaged_fit)}
    cases = [
        _case("customary", customary, sweep | tenfold, _SWEEP),
        _case("swept", swept, averaged),
        _case("too-high", _faster(swept, 5), sweep, _SWEEP),
    ]
    if workload.customary.schedule == "constant":
        cases.append(_case("patient", replace(customary, patient=True), {}))
    return cases


def _case(start: str, training: Training, rivals: dict[str, Baseline], reference: str = PLAIN) -> Case:
    baselines = {PLAIN: _baseline(training.workload, start, training.fit), **rivals}
    methods = {ONLINE: with_callback(training.fit, Online)}
    return Case(training.workload.__name__, start, training.fit, baselines, methods, reference)


def _baseline(workload: type[Workload], label: str, measure: Method) -> Baseline:
    return Baseline(FOLDER / "workloads.json", f"{workload.__name__}, {label}", measure)


def _faster(training: Training, factor: float) -> Training:
    return replace(training, settings=replace(training.settings, lr=factor * training.settings.lr))
