"""The few lines that `Online` prints: what it found at the start of a fit, and what it changed by the end."""

from __future__ import annotations

from collections.abc import Mapping

from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.kinds.effects import Effects

_MOST_LISTED = 4  # numbers of one declaration; more are shown as a range


def what_was_found(effects: Effects) -> str:
    """One line that names each declaration, with its starting numbers or else the count of its values."""
    settings, parts = effects.settings(), []
    for name in effects.declared:
        if numbers := _of(name, settings):
            parts.append(f"{name} (from {_range(numbers)}{f', in {len(numbers)} places' * (len(numbers) > 1)})")
        else:
            parts.append(
                f"{name} ({sum(x.numel() for k, x in effects.values.items() if owner_of(k) == name):,} values)"
            )
    return f"Online is tuning {', '.join(parts)}."


def what_changed(first: Mapping[str, float], last: Mapping[str, float]) -> str:
    """A heading, and a line for each setting that says where it started and ended."""
    lines = ["Online ended with these settings, which are in its `result.settings`:"]
    for name in dict.fromkeys(map(owner_of, last)):
        before, after = _of(name, first), _of(name, last)
        if len(after) > _MOST_LISTED and before:
            lines.append(f"  {name}, in {len(after)} places: {_range(before)} -> {_range(after)}")
        else:
            lines += [f"  {key}: {before.get(key, 0):.3g} -> {number:.3g}" for key, number in after.items()]
    return "\n".join(lines)


def _of(name: str, settings: Mapping[str, float]) -> dict[str, float]:
    return {key: number for key, number in settings.items() if owner_of(key) == name}


def _range(numbers: Mapping[str, float]) -> str:
    return " to ".join(dict.fromkeys(f"{extreme(numbers.values()):.3g}" for extreme in (min, max)))
