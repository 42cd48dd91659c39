"""A net pretrained on digits and fine-tuned on a few slanted ones: a pull towards zero, or the first weights."""

from __future__ import annotations

import argparse
import copy
from collections import defaultdict
from functools import partial

import torch
from lightning.pytorch import Callback, Trainer
from lightning_drmad.recipes.classifiers import Classifier
from lightning_drmad.recipes.digits import Digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.digit_workloads import mlp, part
from benchmarks.markdown import mean_and_deviation, table
from benchmarks.measure import prepare
from lightning_drmad import L2, Frozen, Online

Examples = tuple[Tensor, Tensor]
_STRENGTHS = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
_FINE_TUNING_EXAMPLES, _SLANTS = 200, (0.15, 0.4)


def _slanted(examples: Examples, slant: float) -> Examples:
    images = examples[0].view(-1, 1, 28, 28)
    shear = torch.tensor([[1.0, slant, 0.0], [0.0, 1.0, slant / 4]]).expand(len(images), 2, 3)
    grid = nn.functional.affine_grid(shear, list(images.shape), align_corners=False)
    return nn.functional.grid_sample(images, grid, align_corners=False).flatten(1), examples[1]


def _trained(net: nn.Module, train: Examples, val: Examples, seed: int, *callbacks: Callback) -> nn.Module:
    torch.manual_seed(seed)
    model = Classifier(copy.deepcopy(net), 10, partial(torch.optim.Adam, lr=1e-3))
    loaders = DataLoader(TensorDataset(*train), 50, shuffle=True), DataLoader(TensorDataset(*val), 100)
    Trainer(max_steps=600, callbacks=list(callbacks), barebones=True, limit_val_batches=0).fit(model, *loaders)
    return model.net


def _loss(net: nn.Module, examples: Examples) -> float:
    return float(nn.functional.cross_entropy(net(examples[0]), examples[1]).detach())


def _test_losses(seed: int, slant: float) -> dict[str, float]:
    data = Digits(train_size=3000, val_size=1000, test_size=1000, seed=seed)
    (x, y), test = _slanted(part(data, "val"), slant), _slanted(part(data, "test"), slant)
    train, val = ((x[rows], y[rows]) for rows in (slice(_FINE_TUNING_EXAMPLES), slice(_FINE_TUNING_EXAMPLES, None)))
    torch.manual_seed(seed)
    pretrained = _trained(mlp(784, 100, 100, 10), part(data, "train"), val, seed)
    found, tuned = {"Pretrained only": _loss(pretrained, test)}, partial(_trained, pretrained, train, val, seed)
    found["Plain fit"] = _loss(tuned(), test)
    found["`Online`"] = _loss(tuned(Online({"l2": L2()}, monitor="val/loss")), test)
    for towards in ("zero", "first"):
        nets = [tuned(Frozen({"l2": L2(init=strength, towards=towards)})) for strength in _STRENGTHS]
        found[f"Best single strength, towards {towards}"] = _loss(min(nets, key=lambda net: _loss(net, val)), test)
        online = Online({"l2": L2(towards=towards)}, monitor="val/loss")
        found[f"`Online`, towards {towards}"] = _loss(tuned(online), test)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    prepare(threads=1)
    seeds, found = parser.parse_args().seeds, defaultdict(list)
    for slant in _SLANTS:
        runs = [_test_losses(seed, slant) for seed in seeds]
        for method in runs[0]:
            found[method].append(mean_and_deviation([run[method] for run in runs]))
    header = ["Test loss", *(f"Slant {slant}" for slant in _SLANTS)]
    print(table(header, [[method, *cells] for method, cells in found.items()]))


if __name__ == "__main__":
    main()
