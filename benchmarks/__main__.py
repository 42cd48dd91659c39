"""Compares the test loss of this library's fits with baselines, on families of tasks.

Baselines are read from benchmarks/stored/, and added there when they are missing. Our own fits always run anew.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.cases import ONLINE, Case
from benchmarks.data_folder import MissingData
from benchmarks.families import FAMILIES, cases_of
from benchmarks.measure import prepare
from benchmarks.printing import report
from benchmarks.runner import Plan, Row, run
from benchmarks.scores import ratios


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", default=["workloads"], help=f"of {', '.join(FAMILIES)} (default: workloads)")
    add("--data", type=Path, default=Path("data"), help="the folder that benchmarks/data_folder.py describes")
    add("--seeds", type=int, nargs="+", default=[0, 1, 2])
    add("--tasks", nargs="+", help="only these tasks")
    add("--starts", nargs="+", help="only these starts, or sets of tables")
    add("--methods", nargs="+", default=[ONLINE], help="ours to run, and costly baselines to measure (default: online)")
    add("--over", metavar="BASELINE", help="divide the losses by this baseline's, in place of the family's choice")
    add("--jobs", type=int, default=1, help="worker processes, with one thread each")
    add("--timed", action="store_true", help="after a warm-up, repeat the plain fit beside ours and compare times")
    add("--baselines-only", action="store_true", help="run none of our methods")
    add("--rows", type=Path, metavar="FILE", help="write each fit's figures to this file, as JSON lines")
    add("--list", action="store_true", help="name the families' tasks, starts and methods, and run nothing")
    return parser


def _names(cases: Sequence[Case]) -> dict[str, list[str]]:
    """What each option may name."""
    names = {
        "tasks": [case.task for case in cases],
        "starts": [case.start for case in cases],
        "methods": [name for case in cases for name in (*case.methods, *case.baselines)],
    }
    return {option: list(dict.fromkeys(each)) for option, each in names.items()}


def _check(what: str, given: Collection[str] | None, known: Collection[str]) -> None:
    if unknown := [name for name in given or () if name not in known]:
        raise SystemExit(f"Unknown {what}: {', '.join(unknown)}. Choose from: {', '.join(known)}.")


def _selected(cases: Sequence[Case], options: argparse.Namespace) -> list[Case]:
    selected = []
    for case in cases:
        if case.task in (options.tasks or [case.task]) and case.start in (options.starts or [case.start]):
            reference = options.over or case.reference
            _check(f"baseline of {case.task}, {case.start}", [reference], case.baselines)
            selected.append(replace(case, reference=reference, methods={} if options.baselines_only else case.methods))
    return selected


def _chosen(options: argparse.Namespace) -> dict[str, list[Case]]:
    """The cases to run, by family. Any mistake in the options shows here, before the first fit."""
    _check("families", options.families, FAMILIES)
    families = {name: cases_of(name, options.data) for name in options.families}
    for option, known in _names([case for cases in families.values() for case in cases]).items():
        _check(option, getattr(options, option), known)
    chosen = {name: selected for name, cases in families.items() if (selected := _selected(cases, options))}
    if not chosen:
        raise SystemExit("None of these tasks has one of these starts.")
    return chosen


def _record(family: str, row: Row, path: Path | None) -> None:
    print(f"{row.task}, {row.start}, seed {row.seed}, {row.method}: {row.figures.test:.4f}", file=sys.stderr)
    if path:
        fields = row._asdict()
        figures = fields.pop("figures").known()
        with path.open("a", encoding="utf-8") as file:
            print(json.dumps({"family": family, **fields, **figures}), file=file)


def _measure(families: dict[str, list[Case]], options: argparse.Namespace) -> None:
    if options.rows:
        options.rows.parent.mkdir(parents=True, exist_ok=True)
        options.rows.write_text("")
    plan = Plan(list(dict.fromkeys(options.seeds)), options.methods, options.timed)
    failures = []
    for family, cases in families.items():
        rows = []
        for row in run(cases, plan, options.jobs):
            _record(family, row, options.rows)
            rows.append(row)
        print(f"## {family}, seeds {', '.join(map(str, plan.seeds))}", end="\n\n")
        print(report(cases, ratios(cases, rows)), end="\n\n", flush=True)
        failures += [f"{row.task}, {row.start}, seed {row.seed}: {row.failure}" for row in rows if row.failure]
    if failures:
        raise SystemExit("\n".join(["These fits failed, and count as an infinite loss:", *failures]))


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.jobs < 1:
        parser.error("--jobs must be at least 1.")
    prepare(threads=1)
    try:
        families = _chosen(options)
        if not options.list:
            return _measure(families, options)
    except MissingData as error:
        raise SystemExit(str(error)) from None
    for family, cases in families.items():
        print(family, *(f"  {option}: {', '.join(names)}" for option, names in _names(cases).items()), sep="\n")


if __name__ == "__main__":
    main()
