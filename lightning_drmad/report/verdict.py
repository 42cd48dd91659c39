"""Says whether tuning helped, from a paired comparison of two models on held-out validation data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import NormalDist, stdev
from typing import Any

CONFIDENCE = 0.9
#: With fewer held-out rows or batches than this, there is no interval.
FEWEST_UNITS = 4


def compared_in_pairs(tuned: Mapping[str, Any], untuned: Mapping[str, Any], choices: int = 1) -> dict[str, Any]:
    """Return the `Result.comparison` of two fits' scores.

    Each fit has its monitor on the held-out data, and on the same bootstrap samples of that data, each of which has
    "drawn" so many of its "units". That needs no loss for each example, so it serves for F1 or AUROC too. If the same
    data has chosen the tuned fit among so many `choices`, the interval widens to allow for that.
    """
    found = {"monitor": untuned["monitor"], "verdict": "unclear", "difference": None, "interval": None}
    if tuned["held_out"] is None or untuned["held_out"] is None:
        return found
    difference = tuned["held_out"] - untuned["held_out"]
    found |= {"difference": difference, "untuned": untuned["held_out"], "tuned": tuned["held_out"]}
    pairs = (pair for pair in zip(tuned["resampled"], untuned["resampled"]) if None not in pair)
    if (count := min(len(resampled := [new - old for new, old in pairs]), untuned["units"])) < FEWEST_UNITS:
        return found
    error = stdev(resampled) * math.sqrt(untuned["drawn"] / (untuned["units"] - 1))
    margin = error * student_quantile(1 - (1 - CONFIDENCE) / 2 / choices, count - 1)
    if abs(difference) > margin:
        found["verdict"] = "better" if (difference > 0) == (untuned["mode"] == "max") else "worse"
    return found | {"interval": [difference - margin, difference + margin]}


def student_quantile(probability: float, freedom: int) -> float:
    """A quantile of Student's t, by the Cornish-Fisher expansion about the normal one."""
    z = NormalDist().inv_cdf(probability)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def in_words(comparison: Mapping[str, Any]) -> str:
    """One sentence with the verdict, and the difference in the user's own metric."""
    name, difference, interval = comparison["monitor"], comparison["difference"], comparison["interval"]
    opening = {
        "better": "Tuning helped",
        "worse": "Tuning did harm",
        "unclear": "It is unclear whether tuning helped",
    }[comparison["verdict"]]
    if difference is None:
        return f"{opening}: {name} could not be compared on held-out validation data."
    change = f"on held-out validation data, {name} went from {comparison['untuned']:.4g} to {comparison['tuned']:.4g}"
    if interval is None:
        return f"{opening}: {change}, but too little is held out to tell that from chance."
    low, high = interval
    return f"{opening}: {change}, a change of {difference:+.3g} ({CONFIDENCE:.0%} interval {low:+.3g} to {high:+.3g})."
