"""Progress bars: over the meta-steps, or over the steps of one fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from lightning_drmad.adapter.packages import Callback, Trainer
from lightning_drmad.adapter.trainers import callbacks_of, spawns

_LABELS = {"val_loss": "val", "held_out_loss": "held out", "test_error": "test error"}


class Progress:
    """A progress bar over a job's meta-steps, which shows the latest losses. Use it as a context manager.

    A resumed job's bar starts after the entries that `history` already has.
    """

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

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self._bar.total = self._bar.n  # tuning may have stopped early
        self._bar.close()

    def step_done(self, entry: dict[str, Any], best_step: int, steps: int) -> None:
        """Advance the bar by one history entry. `steps` is the number of meta-steps that are planned at this point."""
        self._bar.total = steps + 1
        shown = [f"{label} {entry[name]:.4g}" for name, label in _LABELS.items() if entry.get(name) is not None]
        self._bar.set_postfix_str(", ".join([*(shown or ["diverged"]), f"best step {best_step}"]), refresh=False)
        self._bar.update()


class _StepCounter(Callback):
    """A callback that keeps a progress bar at the Trainer's `global_step`."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        planned = trainer.estimated_stepping_batches
        self._bar.reset(int(planned) if 0 < planned < float("inf") else None)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)


@contextmanager
def training_bar(trainer: Trainer, title: str) -> Iterator[None]:
    """Show one progress bar over the whole of a fit, unlike Lightning's, which starts again at each epoch."""
    visible = trainer.is_global_zero and not spawns(trainer)
    with tqdm(desc=title, unit="step", dynamic_ncols=True, disable=not visible) as bar:
        if visible:
            callbacks_of(trainer).append(_StepCounter(bar))
        yield
