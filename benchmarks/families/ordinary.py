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

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Method, with_callback
from benchmarks.data_folder import located
from benchmarks.workloads import UNUSUAL, WORKLOADS, Diffusion, Forecaster, Gpt, Solubility, Vae, Workload
from benchmarks.workloads.protocol import Training
from benchmarks.workloads.swept import swept_settings
from lightning_drmad import L2, DrMAD, DropoutRate, LearningRate, MetaTrainer, Online

_STARTS = ("customary", "swept", "too-high", "patient")
_SWEEP = "sweep"  # the plain fit with swept settings, as another start's reference


def workloads(data: Path) -> list[Case]:
    cases = [case for workload in WORKLOADS for case in _from_each_start(workload, located(data))]
    return sorted(cases, key=lambda case: _STARTS.index(case.start))


def unusual(data: Path) -> list[Case]:
    """The three workloads with several optimizers or an averaged copy, from customary and from swept settings."""
    cases = []
    for workload in UNUSUAL:
        customary = Training(workload, located(data), workload.customary)
        swept = replace(customary, settings=swept_settings(workload, located(data)))
        cases += [_case("customary", customary, {_SWEEP: _baseline(workload, "swept", swept.fit)}, _SWEEP)]
        cases += [_case("swept", swept, {})]
    return sorted(cases, key=lambda case: _STARTS.index(case.start))


def kernels(data: Path) -> list[Case]:
    """Customary settings in bfloat16, and compiled whole. Each is compared with the plain fit in that same way."""
    ways = {"bf16": (WORKLOADS, {"precision": "bf16-mixed"}), "compiled": ((Gpt, Diffusion), {"is_compiled": True})}
    return [
        _case(start, Training(workload, located(data), workload.customary, **options), {})  # type: ignore[arg-type]
        for start, (chosen, options) in ways.items()
        for workload in chosen
    ]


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
    by_error = with_callback(replace(training, monitor="val_error").fit, partial(Online, monitor="val_error"))
    methods = {ONLINE: with_callback(training.fit, Online), "by-error": by_error}
    methods |= {f"fits-{fits}": partial(training.tuned_fit, partial(_budget, Online, fits)) for fits in (2, 5, 20)}
    methods["drmad-20"] = partial(training.tuned_fit, partial(_budget, partial(_drmad, training), 20))
    return Case(training.workload.__name__, start, training.fit, baselines, methods, reference)


def _budget(new_callback: Callable[[], Any], fits: int, new_trainer: Callable[[], Any]) -> MetaTrainer:
    return MetaTrainer(new_trainer, new_callback(), fits=fits, progress=False)


def _drmad(training: Training) -> DrMAD:
    """It tunes what `Online()` does."""
    dropout = {"dropout": DropoutRate()} if training.settings.dropout else {}
    return DrMAD({"lr": LearningRate(knots=1), "l2": L2(), **dropout})


def _baseline(workload: type[Workload], label: str, measure: Method) -> Baseline:
    return Baseline(FOLDER / "workloads.json", f"{workload.__name__}, {label}", measure)


def _faster(training: Training, factor: float) -> Training:
    return replace(training, settings=replace(training.settings, lr=factor * training.settings.lr))
