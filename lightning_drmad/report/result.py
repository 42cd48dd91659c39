"""The `Result` of tuning, and the functions that build and read its history."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_drmad.adapter.loggers import wandb_run
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.files import write_atomically
from lightning_drmad.kinds.kind import Hyperparameter, OnExamples, switched_on
from lightning_drmad.report.examples import Show, Table, as_csv, log_to_wandb, suspects, table_of
from lightning_drmad.report.summary import summary

_SMALLEST_IMAGE = 8  # pixels a side


@dataclass(frozen=True)
class Result:
    """The outcome of tuning: the chosen values, and the history that led to them.

    `MetaTrainer.fit` returns one, and an `Online` callback has one as `result` after its fit. It does not hold the
    model. Print it for a summary, pass it to `write_report`, or pass its `hyperparameters` to `Frozen`.

    Attributes:
        hyperparameters: The chosen step's values θ by key, on the CPU. A penalty's values are the logarithms of its
            strengths.
        history: A dict of losses, diagnostics and costs for each meta-step, which is one fit and one update of the
            values. Step 0 is untuned.
        best_step: The index of the chosen step in `history`. 0 means that the values are the untuned ones.
        kinds: For each declared name, the class name of its kind, such as "L2".
        online: Whether it comes from `Online`. The history is then that of one fit: its start, each update, and its
            end, which is `best_step`.
        mode: "min" if tuning lowered the monitored value, and "max" if it raised it.
        refit: After `refit=True`, the test metrics of the model that was trained last; otherwise None.
        monitor: The name of the monitored value.
        metrics: All that validation logs, for the model that tuning chose. A refit does not change them.
        comparison: The figures behind `verdict`: the "difference" in the monitor, its "interval", and the "untuned"
            and "tuned" numbers. It is None if there was no untuned fit to compare with.
        checkpoint: The path of the winning fit's best checkpoint, if the model holds that one's weights.
        averaged_untuned: Whether the winner is an average of the untuned fit's weights.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, Online, Result
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> online = Online({"l2": L2()})
        >>> trainer = Trainer(max_steps=40, callbacks=[online], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> result: Result = online.result
        >>> result.kinds, result.n_hyperparameters
        ({'l2': 'L2'}, 24)
        >>> strengths = result.hyperparameters["l2/net.0.weight"].exp()
    """

    hyperparameters: dict[str, Tensor]
    history: list[dict[str, Any]]
    best_step: int
    kinds: dict[str, str]
    online: bool = False
    mode: str = "min"
    refit: dict[str, float] | None = None
    monitor: str = "val_loss"
    metrics: dict[str, float] = field(default_factory=dict)
    comparison: dict[str, Any] | None = None
    checkpoint: str | None = None
    averaged_untuned: bool = False

    def __str__(self) -> str:
        return summary(self)

    @property
    def verdict(self) -> str | None:
        """How the best tuned fit did against the untuned one: "better", "worse" or "unclear". A lone fit has None."""
        return self.comparison["verdict"] if self.comparison else None

    @property
    def chosen(self) -> dict[str, Any]:
        """The history's entry for the model that tuning chose."""
        entry = self.history[self.best_step]
        if not self.averaged_untuned:
            return entry
        scores = entry["averaged"]["scores"]
        return entry | entry["averaged"] | {"val_loss": scores["tuning"], "held_out_loss": scores["held_out"]}

    @property
    def settings(self) -> dict[str, float]:
        """The chosen values that are single numbers, by key, as you would write them in a config."""
        return dict(self.history[self.best_step].get("settings", {}))

    def examples(self, name: str | None = None) -> Table:
        """The tuned `ExampleWeights` as a dict of columns, from the most harmful example to the least.

        The columns are `index`, the example's place in the training set; `weight`; `rank`, from 1; and `scored`.
        Examples that were never scored come last, and have no rank. With `groups`, there is a row for each group, and
        `group` takes the place of `index`. `pandas.DataFrame` takes the dict as it is.

        Args:
            name: The declared name, if there are several `ExampleWeights`.
        """
        names = self.names_of_example_weights()
        if name not in names and not (name is None and len(names) == 1):
            advice = f"Name one of {names}." if names else "Declare one, as in Online({'rows': ExampleWeights()})."
            raise DrMADError(f"The result has {len(names)} ExampleWeights{f', and no {name!r}' * bool(name)}. {advice}")
        name = name or names[0]
        unscored = next((e["unscored"].get(name) for e in reversed(self.history) if "unscored" in e), None)
        return table_of(name, self.hyperparameters[name], self.history[self.best_step], unscored)

    def names_of_example_weights(self) -> list[str]:
        """The declared names that `examples` takes."""
        kinds = {name: Hyperparameter.named(kind) for name, kind in self.kinds.items()}
        return [name for name, kind in kinds.items() if kind and issubclass(kind, OnExamples)]

    def write_examples(
        self, path: str | os.PathLike[str], name: str | None = None, *, show_example: Show | None = None
    ) -> None:
        """Write `examples(name)` to a CSV file. `show_example` takes an index, and gives text for a last column."""
        write_atomically(Path(path), as_csv(self.examples(name), show_example))

    def log_examples(self, logger: Any, *, show_example: Show | None = None, count: int = 50) -> None:
        """Log the `count` most harmful examples to a `WandbLogger`, as the table `suspects/NAME`.

        `show_example` takes an index, and returns text, a picture, or a tuple of those.
        """
        if (run := wandb_run(logger)) is None:
            raise DrMADError(f"log_examples needs a WandbLogger; got {logger!r}. Use write_report or write_examples.")
        for name in self.names_of_example_weights():
            log_to_wandb(run, name, suspects(self.examples(name), show_example, count))

    @property
    def n_hyperparameters(self) -> int:
        """The number of tuned values, counting every entry of every tensor."""
        return sum(value.numel() for value in self.hyperparameters.values())


def score(entry: dict[str, Any], mode: str = "min") -> float:
    """Return a history entry's held-out loss, or its validation loss if nothing was held out.

    A step that diverged gets the worst possible score for `mode`.
    """
    if entry["diverged"] or entry["val_loss"] is None:
        return math.inf if mode == "min" else -math.inf
    return entry["val_loss"] if entry.get("held_out_loss") is None else entry["held_out_loss"]


def kinds_of(declared: Mapping[str, object]) -> dict[str, str]:
    """Return each declaration's class name, as `Result.kinds` records it."""
    return {name: type(kind).__name__ for name, kind in declared.items()}


def history_entry(
    step: int, values: Mapping[str, Tensor], measures: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    """Return one entry of `Result.history`: `measures`, with statistics of the values and the step's cost.

    It is plain data that JSON can hold, so a number that is not finite becomes None.
    """
    everything = torch.cat([value.reshape(-1).double() for value in values.values()])
    entry = {"step": step, "val_loss": None, "held_out_loss": None, "diverged": False, "warnings": [], **measures}
    entry |= {"value_mean": float(everything.mean()), "value_std": float(everything.std(correction=0))}
    entry |= {"seconds": seconds, "peak_memory_mb": _peak_memory_mb()}
    return apply_to_collection(entry, float, lambda number: number if math.isfinite(number) else None)


def device_measures(device: torch.device) -> dict[str, float]:
    """Return an accelerator's peak memory so far, as part of a history entry, or nothing on the CPU.

    Apple's MPS records no peak. Its driver's present allocation stands in, since the driver releases little.
    """
    module = torch.get_device_module(device)
    peak = getattr(module, "max_memory_allocated", None) or getattr(module, "driver_allocated_memory", None)
    return {} if device.type == "cpu" or peak is None else {"peak_device_memory_mb": peak() / 2**20}


def _peak_memory_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def input_map(values: Mapping[str, Tensor]) -> tuple[str, Tensor] | None:
    """Return the key of the first layer's values and those values as a square image, or None if they form none.

    For a model whose inputs are the pixels of a square picture, this shows each pixel's value in its place.
    """
    for key, value in values.items():
        if "/" in key:
            side = math.isqrt(value.numel())
            is_image = value.ndim == 1 and side * side == len(value) and side >= _SMALLEST_IMAGE
            return (key, without_off(value).reshape(side, side)) if is_image else None
    return None


def level_of(value: Tensor) -> float:
    """The mean of a tensor of values, leaving out those that are switched off unless all are."""
    acting = value[switched_on(value)]
    return float((acting if len(acting) else value).mean())


def without_off(value: Tensor) -> Tensor:
    """For pictures: the values, with any that are switched off raised to the lowest of the rest."""
    acting = value[switched_on(value)]
    return value.clamp(min=acting.min()) if len(acting) else value
