"""The families of tasks. Each is a function from the data folder to a list of cases.

To try a callback of your own on one case:

    case = case_of("workloads", "Vae", "patient", data=Path("data"))
    ours, plain = case.fit(0, MyCallback()), case.baselines["plain"].figures(0)
"""

from __future__ import annotations

from importlib import import_module
from pathlib import Path

from benchmarks.cases import Case

#: The module and the function of each. Some need packages that the others do not, so each is imported when asked for.
FAMILIES = {
    "workloads": ("ordinary", "workloads"),
    "unusual": ("ordinary", "unusual"),
    "kernels": ("ordinary", "kernels"),
    "long": ("ordinary", "long"),
    "tables": ("sweeps", "tables"),
    "digits": ("sweeps", "digits"),
    "short": ("short_fits", "short"),
    "penalties": ("penalties", "penalties"),
    "noisy-pixels": ("noisy_pixels", "noisy_pixels"),
    "fine-tunes": ("fine_tunes", "fine_tunes"),
}


def cases_of(family: str, data: Path = Path("data")) -> list[Case]:
    module, function = FAMILIES[family]
    return getattr(import_module(f"{__name__}.{module}"), function)(Path(data))


def case_of(family: str, task: str, start: str | None = None, *, data: Path = Path("data")) -> Case:
    """By default, with the task's first start."""
    for case in cases_of(family, data):
        if case.task == task and start in (None, case.start):
            return case
    raise KeyError(f"The family {family} has no task {task}" + (f" with the start {start}." if start else "."))
