"""What each of `Online`'s rules is worth: the test loss without it, over the test loss with it."""

from __future__ import annotations

import argparse
import math
import warnings
from functools import cache
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.cases import ONLINE, Case
from benchmarks.families import cases_of
from benchmarks.markdown import table
from benchmarks.measure import prepare
from lightning_drmad import DropoutRate
from lightning_drmad.adapter.schedules import Forecast
from lightning_drmad.base.patches import Patch, all_shadowed
from lightning_drmad.hypergrad import norm_scaling
from lightning_drmad.online import paired_comparison, tuner
from lightning_drmad.online.rate import optimizer_rate, rate_policy, rate_search, trial
from lightning_drmad.online.values import first_values, pacing, updater, updates
from lightning_drmad.online.weights import best_weights

# The workloads whose loss depends most on the rate.
_SENSITIVE = ("Gcn", "Tagger", "Solubility", "Diffusion", "Speech", "UNet")


def _flat_forecast(forecast: Forecast, rate: float, steps: int) -> list[list[float]]:
    return [[math.exp(rate) * peak for peak in forecast.peaks]] * steps


def _always(value: Any) -> Any:
    return lambda *_, **__: value


#: By name: the family on which a rule is measured, and the patches that take it out.
RULES: dict[str, tuple[str, list[Patch]]] = {
    "lead": ("workloads", [(rate_policy, "_LEAD_POWER", 0.0), (rate_policy, "_LEAST_LEAD", 0.0)]),
    "clear-win": ("workloads", [(paired_comparison, "_STANDARD_ERRORS", 0.0)]),
    "muon-lead": ("unusual", [(optimizer_rate, "of_orthogonal_steps", lambda rise, _: rise)]),
    "parabola": ("workloads", [(rate_policy, "_top", lambda ladder: ladder.best)]),
    "schedule": ("workloads", [(rate_search, "_schedule", _flat_forecast)]),
    "trial-mean": ("workloads", [(trial, "_POWER", 1000)]),
    "average": ("workloads", [(tuner, "user_averages", _always(True))]),
    "slow-rise": ("workloads", [(DropoutRate, "rises_slowly", False)]),
    "fallback": ("short", [(best_weights.BestWeights, "fall_back_from", _always(None))]),
    "fallback-sample": ("tables", [(best_weights, "_FALLBACK_STEPS", 0)]),
    "stronger-start": ("tables", [(first_values, "_MOST_RISE", 0.0)]),
    "lean": ("tables", [(updater, "_LEAN", 0.0)]),
    "deviations": ("tables", [(updater.ValueUpdater, "trust", _always(0.0))]),
    "trust": ("tables", [(updater.ValueUpdater, "trust", _always(1.0))]),
    "norms": ("tables", [(norm_scaling.NormScaling, "moved", lambda scaling, *_: scaling)]),
    "settling": ("tables", [(pacing, "pace", _always(1.0)), (pacing, "_LAST_SHARE", 0.99)]),
    "cautious-numbers": ("tables", [(updater, "_SETTING_SHRINKAGE", 0.0), (updates, "_SETTING_PACE", 1.0)]),
}


def _cases(family: str, data: Path) -> list[Case]:
    cases = cases_of(family, data)
    if family == "workloads":
        return [case for case in cases if case.task in _SENSITIVE and case.start != "patient"]
    return [case for case in cases if family != "short" or case.start.endswith("few-rows")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    options = parser.parse_args()
    prepare(threads=1)
    warnings.simplefilter("ignore")

    def losses(family: str) -> list[float]:
        return [case.methods[ONLINE](seed).test for case in _cases(family, options.data) for seed in options.seeds]

    with_all, rows = cache(losses), []
    for name in options.rules:
        family, patches = RULES[name]
        with all_shadowed(patches):
            without = losses(family)
        ratios = [loss / usual for loss, usual in zip(without, with_all(family))]
        rows.append([name, family, str(len(ratios)), f"{geometric_mean(ratios):.3f}", f"{max(ratios):.2f}"])
        print(*rows[-1], flush=True)
    print(table(["Without", "Family", "Fits", "Mean", "Worst fit"], rows))


if __name__ == "__main__":
    main()
