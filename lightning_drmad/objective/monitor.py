"""Finds the monitored value in what validation logs or returns, and settles whether to lower or raise it."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.steps import loss_in
from lightning_drmad.autodiff.traced_numbers import TracedNumber, as_tensor, carries_graph
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.fit.sandbox import Logged
from lightning_drmad.objective.validation_data import HeldOut

DEFAULT_MONITOR, RETURNED_LOSS = "val_loss", "loss"
Mode = Literal["min", "max"]
#: The words that show which way a monitor improves. Those of a loss come first, as in "dice_loss".
_WORDS: dict[Mode, str] = {
    "min": r".*loss|.*error|err|r?ms(l?e)|s?mape|mae|nll|ppl|perplexity|wer|cer|fid|kid|mmd|.*distance|brier",
    "max": r".*accuracy|acc\d*|f\d(score)?|fbeta.*|.*auroc|(roc|pr)?auc|auprc|m?ap\d*|.*precision|.*recall|m?iou|dice"
    r"|jaccard.*|mcc|r2(score)?|psnr|ssim|bleu|rouge.*|ndcg|mrr|.*corr(coef)?|pearson|spearman|reward|return",
}


class Goal(NamedTuple):
    """What a fit is tuned for: the monitored name, "min" or "max", and how much validation data is held out."""

    monitor: str
    mode: str
    held_out: HeldOut
    #: Whether anything has shown the mode. If not, it is "min", which only a differentiable value may be left at.
    knows_mode: bool = True


class Reading(NamedTuple):
    """The monitored value as one batch, or the end of an epoch, gave it, and how to combine it with others."""

    value: Tensor | Metric
    origin: Literal["logged", "named", "returned"]  # "named" is in a returned dict
    reduction: str = "mean"
    size: int = 1  # its weight in a mean


class Monitor:
    """Picks the value with the monitored name out of what a step or hook logs or returns.

    A name that ends in `/dataloader_idx_N` selects one validation loader. Otherwise all of them count.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._bare_name, _, self._only_loader = name.partition("/dataloader_idx_")
        self.names_seen: set[str] = set()

    def counts(self, loader: int) -> bool:
        """Whether the loader with this number contributes to the monitored value."""
        return self._only_loader in ("", str(loader))

    def in_log(
        self, logged: Sequence[Logged], candidates: Sequence[Any], batch_size: Callable[[], int] = lambda: 1
    ) -> Reading | None:
        """The reading of the first entry logged under the monitored name; None if there is none.

        A logged number that has lost its graph is replaced by the one of `candidates` that equals it.
        """
        self.names_seen |= {entry.name for entry in logged}
        entry = next((e for e in logged if {self.name, self._bare_name} & {e.name, f"{e.name}_epoch"}), None)
        if entry is None:
            return None
        if isinstance(entry.value, Metric):
            return Reading(entry.value, "logged", "metric")
        reduction = entry.options.get("reduce_fx", "mean")
        reduction = getattr(reduction, "__name__", reduction).lower().replace("avg", "mean")
        size = (entry.options.get("batch_size") or batch_size()) if reduction == "mean" else 1
        return Reading(_with_graph(entry.value, candidates), "logged", reduction, size)

    def in_output(self, output: Any, batch_size: Callable[[], int]) -> Reading | None:
        """The reading of what `validation_step` returned; None if that has no single number for the monitored name.

        Under the names "val_loss" and "loss", the returned loss counts even if it is not named so.
        """
        self.names_seen |= set(output if isinstance(output, Mapping) else ())
        named = output.get(self._bare_name) if isinstance(output, Mapping) else None
        value = loss_in(output) if named is None and self._bare_name in (DEFAULT_MONITOR, RETURNED_LOSS) else named
        if not (isinstance(value, int | float) or (isinstance(value, Tensor) and value.numel() == 1)):
            return None
        return Reading(_with_graph(value, ()), "returned" if named is None else "named", size=batch_size())

    def returned_candidates(self, output: Any) -> list[Any]:
        """The parts of a step's output that may be the logged value with its graph still attached."""
        return [output.get(self._bare_name) if isinstance(output, Mapping) else None, loss_in(output)]

    def missing(self) -> DrMADError:
        """The error for a validation that never gives the monitored value. It lists the names that were seen."""
        return DrMADError(
            f"Validation neither logs nor returns the monitored value {self.name!r} as one number (it gives "
            f"{sorted(map(str, self.names_seen)) or 'no named value'}). Set monitor= to the name of a number that "
            "validation_step or on_validation_epoch_end logs."
        )

    def no_graph(self) -> DrMADError:
        """The error for a monitored value that cannot be differentiated by the weights."""
        return DrMADError(
            f"The monitored value {self.name!r} has no graph that leads to the trained weights, so it has no "
            "gradient. Compute a loss in validation with torch, from the trained weights and not from an averaged "
            "copy: NumPy, float() and the math module drop the graph."
        )


def _with_graph(logged: Any, candidates: Sequence[Any]) -> Tensor:
    """`logged` as a scalar tensor. If it has no graph, an equal candidate that has one takes its place."""
    if not carries_graph(logged):
        number = float(logged)
        exact = (
            candidate
            for candidate in reversed(candidates)
            if isinstance(candidate, TracedNumber) and candidate == number
        )
        tensors = (
            candidate
            for candidate in candidates
            if isinstance(candidate, Tensor) and candidate.requires_grad and candidate.numel() == 1
        )
        near = (candidate for candidate in tensors if abs(float(candidate.detach()) - number) <= 1e-6 * abs(number))
        logged = next(exact, next(near, logged))
    logged = as_tensor(logged)
    return logged.reshape(()) if isinstance(logged, Tensor) else torch.tensor(float(logged))


def checked_mode(mode: str | None) -> Mode | None:
    """Return `mode`, or raise unless it is "min", "max" or None."""
    if mode not in ("min", "max", None):
        raise DrMADError(f"mode must be 'min' or 'max'; got {mode!r}.")
    return mode  # type: ignore[return-value]


def mode_of(fit: Fit, monitor: str, given: Mode | None) -> Mode | None:
    """Whether to minimise or maximise the monitored value; None if nothing shows that.

    It is `given`, or else that of a callback or scheduler that watches the monitor, or else what its name suggests. It
    raises if `given` is "min" while one of those watchers maximises it.
    """
    maximiser = fit.watcher_of(monitor, "max")
    if given == "min" and maximiser:
        raise DrMADError(f"mode is 'min', but the Trainer's {maximiser} maximises {monitor!r}. Make the two agree.")
    words = re.findall(r"[a-z0-9]+", monitor.lower())
    named = (mode for mode, pattern in _WORDS.items() if any(re.fullmatch(pattern, word) for word in words))
    watched: Mode | None = "max" if maximiser else "min" if fit.watcher_of(monitor, "min") else None
    return given or watched or next(named, None)


def direction_needed(monitor: str) -> DrMADError:
    return DrMADError(
        f"{monitor!r} is not a differentiable loss, and nothing shows whether higher is better. Pass mode='max' or "
        "mode='min'."
    )


def sign_of(mode: str) -> int:
    """The factor that turns the monitored value into a loss: -1 under "max", and otherwise 1."""
    return -1 if mode == "max" else 1
