"""Limits on the size of a config, so that a small file cannot expand until it exhausts time or memory.

YAML aliases, interpolations and defaults lists can each multiply a config. Every limit is far above real use, and is
checked before the work that it bounds.
"""

from __future__ import annotations

import io
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any

import yaml
from hydra._internal import defaults_list
from omegaconf import Container, DictConfig, ListConfig

from lightning_drmad.base.errors import DrMADError

MOST_BYTES = 1_000_000
MOST_VALUES = 20_000
MOST_LEVELS = 32
MOST_REFERENCES = 1000


@dataclass
class _Size:
    """The size of a config or of a part of one. `levels` is its depth of nesting."""

    values: int = 0
    characters: int = 0
    levels: int = 0

    def check(self, source: object, expanded: str) -> None:
        """Raise if a limit is exceeded. In the message, `expanded` is what made `source` grow, such as "aliases"."""
        if self.levels > MOST_LEVELS:
            raise DrMADError(f"{source} is nested deeper than the limit of {MOST_LEVELS} levels. Flatten it.")
        for count, most, unit in ((self.values, MOST_VALUES, "values"), (self.characters, MOST_BYTES, "characters")):
            if count > most:
                raise DrMADError(
                    f"{source} is over the limit of {most:,} {unit} once its {expanded} are expanded. Repeat less, and "
                    "keep data in files of its own."
                )


def _bracket_levels(text: str) -> int:
    return max(itertools.accumulate((character in "[{(") - (character in "]})") for character in text), default=0)


def check_override(override: str) -> None:
    """Raise if an override on the command line is too long or too deeply nested."""
    key = override.partition("=")[0]
    size = _Size(override.count(","), len(override), key.count(".") + _bracket_levels(override))
    size.check(f"{override[:30]}...", "lists")


def _events(stream: io.StringIO, source: object) -> Iterator[yaml.Event]:
    try:
        yield from yaml.parse(stream, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        if "nesting depth" in str(error):  # libyaml reads ahead, and may meet a far higher limit of its own first
            _Size(levels=MOST_LEVELS + 1).check(source, "aliases")
        raise


def check_yaml(stream: io.StringIO, source: object) -> None:
    """Raise if the YAML would exceed a limit once its aliases are expanded; otherwise rewind the stream.

    It adds up sizes from the parser's events, so nothing is actually expanded.
    """
    total, anchored = _Size(), {}
    opened: list[tuple[str | None, _Size]] = []  # for each open collection, the totals before it and its depth so far
    for event in _events(stream, source):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, _Size(total.values, total.characters)))
            anchored[event.anchor] = _Size(levels=MOST_LEVELS + 1)  # an alias inside its own anchor has no end
            added = _Size(1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            added = _Size(levels=start.levels + 1)
            anchored[anchor] = _Size(total.values - start.values, total.characters - start.characters, added.levels)
        elif isinstance(event, yaml.ScalarEvent):
            levels = _bracket_levels(event.value) if "${" in event.value else 0
            added = anchored[event.anchor] = _Size(1, len(event.value), levels)
        elif isinstance(event, yaml.AliasEvent):
            added = anchored.get(event.anchor, _Size())
        else:
            continue
        if opened:
            opened[-1][1].levels = max(opened[-1][1].levels, added.levels)
        total = _Size(total.values + added.values, total.characters + added.characters, len(opened) + added.levels)
        total.check(source, "aliases")
    stream.seek(0)


class _Expansion:
    """Limits the depth, number of calls and output of a recursive function. Each outermost call starts a new count."""

    def __init__(self, what: str) -> None:
        self._what, self._calls, self.size = what, 0, _Size()

    @contextmanager
    def one_more(self) -> Iterator[None]:
        """Count the block as one more nested call, and raise if that exceeds a limit."""
        if not self.size.levels:
            self._calls, self.size = 0, _Size()
        self._calls += 1
        self.size.levels += 1
        try:
            self.size.check("The config", self._what)
            if self._calls > MOST_REFERENCES:
                raise DrMADError(f"The config's {self._what} expand past the limit of {MOST_REFERENCES:,}. Use fewer.")
            yield
        finally:
            self.size.levels -= 1

    def counted(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `function` so that its calls, and the text that they produce, count towards the limits."""

        @wraps(function)
        def bounded(*args: Any, **kwargs: Any) -> Any:
            with self.one_more():
                result = function(*args, **kwargs)
            self.size.characters += 0 if isinstance(result, Container) else len(str(getattr(result, "_val", "")))
            return result

        return bounded


_INTERPOLATIONS = _Expansion("interpolations")


def check_resolved(config: DictConfig) -> None:
    """Raise if the composed config exceeds a limit once its interpolations are resolved."""

    def visit(node: Any, level: int) -> None:
        _INTERPOLATIONS.size.values += 1
        _Size(_INTERPOLATIONS.size.values, levels=level).check("The config", "interpolations")
        if isinstance(node, DictConfig | ListConfig):
            keys: Any = node.keys() if isinstance(node, DictConfig) else range(len(node))
            for key in keys:
                visit(node.get(key), level + 1)

    with _INTERPOLATIONS.one_more():
        visit(config, 0)


def register() -> None:
    """Apply the limits to OmegaConf's interpolations and Hydra's defaults lists.

    Neither library has a hook for that, so this wraps one private function of each.
    """
    for owner, name, expansion in (
        (Container, "_resolve_interpolation_from_parse_tree", _INTERPOLATIONS),
        (defaults_list, "_create_defaults_tree_impl", _Expansion("defaults lists")),
    ):
        if not hasattr(function := getattr(owner, name), "__wrapped__"):
            setattr(owner, name, expansion.counted(function))
