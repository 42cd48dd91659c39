"""One progress bar over the meta-steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

_SHOWN = {"val_loss": "val", "held_out_loss": "held out", "test_error": "test error"}


class Progress:
    def __init__(self, steps: int, history: Sequence[dict[str, Any]], *, visible: bool) -> None:
        self._bar = tqdm(
            total=max(steps + 1, len(history)),
            initial=len(history),
            desc="Tuning",
            unit="fit",
            disable=not visible,
            dynamic_ncols=True,
            bar_format="{desc} {n_fmt}/{total_fmt} |{bar}| {elapsed}<{remaining}{postfix}",
        )

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def step_done(self, entry: dict[str, Any], best_step: int) -> None:
        shown = [f"{label} {entry[name]:.4g}" for name, label in _SHOWN.items() if entry.get(name) is not None]
        self._bar.set_postfix_str(", ".join([*(shown or ["diverged"]), f"best step {best_step}"]), refresh=False)
        self._bar.update()
