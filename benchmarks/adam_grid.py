"""`Shortcut` against `Exact` over thirty Adam runs: is each either close, or flagged?"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning_drmad.recipes.classifiers import Classifier
from lightning_drmad.recipes.digits import Digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.digit_workloads import part
from benchmarks.markdown import table
from benchmarks.measure import prepare
from lightning_drmad import L2, DrMAD, Exact, Shortcut, load_values, save_values

_SIDE, _WIDTH = 14, 16
_STEPS, _RATES, _CLOSE = (20, 60, 200, 600, 2000), (1e-3, 3e-3), 0.7


class _Attention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.position = nn.Linear(_SIDE, _WIDTH), nn.Parameter(0.1 * torch.randn(_SIDE * _WIDTH))
        self.layer = nn.TransformerEncoderLayer(_WIDTH, 2, 2 * _WIDTH, 0.0, "gelu", batch_first=True)
        self.head = nn.Linear(_WIDTH, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layer(self.embed(x.view(-1, _SIDE, _SIDE)) + self.position.view(_SIDE, -1)).mean(1))


def _mlp(activation: type[nn.Module]) -> nn.Module:
    return nn.Sequential(nn.Linear(_SIDE**2, 32), activation(), nn.Linear(32, 32), activation(), nn.Linear(32, 10))


NETS: dict[str, Callable[[], nn.Module]] = {
    "tanh": partial(_mlp, nn.Tanh),
    "ReLU": partial(_mlp, nn.ReLU),
    "attention": _Attention,
}


@cache
def _halved_digits() -> list[TensorDataset]:
    pairs = (part(Digits(val_size=500), name) for name in ("train", "val"))
    return [TensorDataset(nn.functional.avg_pool2d(x.view(-1, 28, 28), 2).flatten(1), y) for x, y in pairs]


def fitted(reverse: Any, net: str, rate: float, steps: int, seed: int) -> DrMAD:
    (train, val), drmad = _halved_digits(), DrMAD({"l2": L2()}, reverse=reverse, monitor="val/loss")
    torch.manual_seed(seed)
    model = Classifier(NETS[net](), 10, partial(torch.optim.Adam, lr=rate))
    trainer = Trainer(max_steps=steps, callbacks=[drmad], barebones=True, limit_val_batches=0)
    trainer.fit(model, DataLoader(train, 32, shuffle=True), DataLoader(val, 250))
    return drmad


def compared(net: str, rate: float, steps: int, seed: int, output: Path) -> tuple[float, float, DrMAD]:
    """The cosine and the ratio of norms."""
    path = output / f"{net}-{rate}-{steps}-{seed}.pt"
    if not path.exists():
        save_values(fitted(Exact(), net, rate, steps, seed).hypergradients, path)
    drmad = fitted(Shortcut(), net, rate, steps, seed)
    found, exact = (torch.cat(list(each.values())).double() for each in (drmad.hypergradients, load_values(path)))
    return float(found @ exact / (found.norm() * exact.norm())), float(found.norm() / exact.norm()), drmad


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0, help="each run takes the next seed")
    parser.add_argument("--output", type=Path, default=Path("outputs/adam_grid"), help="for the exact hypergradients")
    options = parser.parse_args()
    prepare(threads=1)
    seeds, rows, warned, missed = itertools.count(options.first_seed), [], 0, 0
    for net, rate in itertools.product(NETS, _RATES):
        rows.append([f"{net}, {rate}"])
        for steps in _STEPS:
            cosine, _, drmad = compared(net, rate, steps, next(seeds), options.output)
            warns = bool(drmad.diagnostics.warnings)
            warned, missed = warned + warns, missed + (cosine < _CLOSE and not warns)
            rows[-1].append(f"{cosine:.2f}{' †' * warns}")
    print(table(["Cosine, by steps", *map(str, _STEPS)], rows))
    print(f"\n† {warned} runs warn. {missed} are below {_CLOSE} with no warning.")


if __name__ == "__main__":
    main()
