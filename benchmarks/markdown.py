"""Markdown tables of repeated measurements."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from statistics import mean, median, stdev


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def median_and_range(values: Sequence[float], style: str = ".2f") -> str:
    spread = f" ({min(values):{style}}–{max(values):{style}})" if len(values) > 1 else ""
    return f"{median(values):{style}}{spread}"


def mean_and_deviation(values: Sequence[float], style: str = ".3f") -> str:
    return f"{mean(values):{style}}" + (f" ± {stdev(values):{style}}" if len(values) > 1 else "")
