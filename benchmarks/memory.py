"""How much a fit's peak memory grows, with and without `Online()`, each in a process of its own. Linux only.

`--data` is the folder that `benchmarks.data_folder` describes.
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import ConcatDataset, DataLoader, TensorDataset

from benchmarks.markdown import table
from benchmarks.measure import prepare, watched
from benchmarks.pretrained_data import questions
from benchmarks.pretrained_models import FineTune, SentenceClassifier
from lightning_drmad import Online
from lightning_drmad.online.samples import FEWEST_EXAMPLES

_STEPS = 4
Job = tuple[nn.Module, DataLoader]


class _Checkpointed(nn.Module):
    """Four transformer layers, with fused attention. As in Hugging Face's models, only training is checkpointed."""

    def __init__(self, width: int) -> None:
        super().__init__()
        layer = partial(nn.TransformerEncoderLayer, width, 4, 4 * width, 0.0, batch_first=True)
        self.blocks, self.head = nn.ModuleList(layer() for _ in range(4)), nn.Linear(width, 2)

    def forward(self, x: Tensor) -> Tensor:
        for block in self.blocks:
            x = checkpoint(block, x, use_reentrant=False) if self.training else block(x)
        return self.head(x.mean(1))


def _transformer(tokens: int, width: int, _: Path) -> Job:
    return _Checkpointed(width), DataLoader(TensorDataset(torch.randn(2, tokens, width), torch.arange(2)), 2)


def _minilm(data: Path) -> Job:
    rows = TensorDataset(*(tensor[::300][:32] for tensor in questions(data, "train")))
    return SentenceClassifier(77, lora=False), DataLoader(rows, 16)


JOBS: dict[str, Callable[[Path], Job]] = {
    "Checkpointed transformer, 1,024 tokens": partial(_transformer, 1024, 128),
    "With ten times the tokens": partial(_transformer, 10240, 128),
    "With ten times the weights": partial(_transformer, 1024, 408),
    "MiniLM": _minilm,
}


def _with_enough_rows(loader: DataLoader) -> DataLoader:
    """`Online` tunes nothing with very little validation data."""
    rows: Any = loader.dataset
    return DataLoader(ConcatDataset([rows] * math.ceil(FEWEST_EXAMPLES / len(rows))), loader.batch_size)


def _growth(name: str, data: Path, tuned: bool, steps: int) -> float:
    def fit(net: nn.Module, loader: DataLoader, steps: int) -> dict[str, Any]:
        online = [Online(max_cost=100)] * tuned  # so that a few steps are enough for full updates
        trainer = Trainer(max_steps=steps, callbacks=online, barebones=True)  # type: ignore[arg-type]
        trainer.fit(FineTune(net, 1e-4), loader, _with_enough_rows(loader))
        for history in (callback.result.history for callback in online):
            if any(entry["diverged"] for entry in history) or not any(entry["event"] == "update" for entry in history):
                raise RuntimeError("An update was skipped or none was made, so its memory is not measured.")
        return {}

    prepare(threads=1)
    fit(*_transformer(4, 8, data), steps)  # loads the code that either side needs
    return watched(partial(fit, *JOBS[name](data), steps))["growth_mb"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--steps", type=int, default=_STEPS)
    options, rows = parser.parse_args(), []
    for name in options.jobs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            plain, tuned = (pool.submit(_growth, name, options.data, x, options.steps).result() for x in (False, True))
        rows.append([name, f"{plain:.0f}", f"{tuned:.0f}", f"{tuned / plain:.2f}"])
    print(table(["Growth of peak memory", "Plain fit, MB", "`Online()`, MB", "Ratio"], rows))


if __name__ == "__main__":
    main()
