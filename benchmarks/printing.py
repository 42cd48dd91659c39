"""The runner's two Markdown tables: one line for each start and method, then one for each task."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from benchmarks.cases import ONLINE, Case
from benchmarks.markdown import table
from benchmarks.scores import BEHIND, Ratios, Summary, grouped, summary

_SUMMARY_HEADER = (
    "Start",
    "Method",
    "Fits",
    "Mean",
    "Median task",
    "Range over seeds",
    "Worst task",
    f"Over {BEHIND - 1:.0%} behind plain",
    "Test / validation, over plain",
    "Time over plain",
)


def report(cases: Sequence[Case], fits: Sequence[Ratios]) -> str:
    return "\n\n".join([_caption(cases), _by_start(fits), _by_task(fits), *_verdicts(fits)])


def _caption(cases: Sequence[Case]) -> str:
    references = {case.start: case.reference for case in cases}
    divisors = "; ".join(f"{start}: {reference}" for start, reference in references.items())
    return f"Geometric means of test loss over that of a baseline on the same seed ({divisors})."


def _by_start(fits: Sequence[Ratios]) -> str:
    """Where the starts share no task, the last lines take them all together."""
    starts = grouped(fits, lambda fit: fit.start)
    if len(starts) > 1 and len({(fit.start, fit.task) for fit in fits}) == len({fit.task for fit in fits}):
        starts["all"] = list(fits)
    lines = [
        [start, method, *_summary_cells(summary(of_method))]
        for start, of_start in starts.items()
        for method, of_method in grouped(of_start, lambda fit: fit.method).items()
    ]
    return table(_SUMMARY_HEADER, lines)


def _summary_cells(found: Summary) -> list[str]:
    seeds = found.by_seed.values()
    worst = max(found.by_task, key=found.by_task.__getitem__)
    return [
        str(found.fits),
        f"{found.mean:.3f}",
        f"{found.median:.3f}",
        f"{min(seeds):.3f}–{max(seeds):.3f}" if len(seeds) > 1 else "",
        f"{worst} {found.by_task[worst]:.3f}",
        ", ".join(f"{task} {ratio:.3f}" for task, ratio in found.behind.items()),
        _cell(found.flattery, ".3f"),
        _cell(found.time, ".2f"),
    ]


def _by_task(fits: Sequence[Ratios]) -> str:
    methods = list(grouped(fits, lambda fit: fit.method))
    lines = []
    for (start, task), of_task in grouped(fits, lambda fit: (fit.start, fit.task)).items():
        found = {method: summary(each) for method, each in grouped(of_task, lambda fit: fit.method).items()}
        means = [f"{found[method].mean:.3f}" if method in found else "" for method in methods]
        lines.append([start, task, *means, _cell(found[ONLINE].time if ONLINE in found else None, ".2f")])
    return table(["Start", "Task", *methods, f"Time of {ONLINE} over plain"], lines)


def _verdicts(fits: Sequence[Ratios]) -> list[str]:
    """How often the verdicts of budgets were right, by the test loss of the winner over that of the untuned fit."""

    def share(among: list[Ratios], counted: Callable[[Ratios], bool]) -> str:
        return f"{sum(map(counted, among))} of {len(among)}"

    lines = [
        [
            *key,
            share(each, lambda fit: fit.over_plain > 1.02),
            share([fit for fit in each if fit.verdict == "better"], lambda fit: fit.over_plain > 1),
            share([fit for fit in each if fit.over_plain <= 0.9], lambda fit: fit.verdict == "better"),
        ]
        for key, each in grouped((fit for fit in fits if fit.verdict), lambda fit: (fit.start, fit.method)).items()
    ]
    header = "Start", "Method", "Over 2% behind plain", 'Said "better", but behind', 'Gained 10%, and said "better"'
    return [table(header, lines)] if lines else []


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
