"""Why Omniglot differs from the authors' result: what separating the orientations gains, and what the data allows."""

from __future__ import annotations

import argparse
from functools import partial

import torch
from lightning.pytorch import Trainer, seed_everything
from lightning_drmad.recipes.multitask import MultitaskMLP
from lightning_drmad.recipes.omniglot import NO_LABEL, Omniglot
from torch import Tensor

from benchmarks.markdown import mean_and_deviation, table
from benchmarks.measure import prepare
from lightning_drmad import Frozen, Sharing

_SAME_WAY_UP = torch.block_diag(torch.ones(5, 5), torch.ones(5, 5))
# Rows of equal length, so that every task starts at the same scale and learns at the same rate.
_FIRST_LAYERS = {
    "First layer not shared": torch.eye(10),
    "Shared within each orientation": _SAME_WAY_UP / 5**0.5,
    "Shared by five tasks of both orientations": _SAME_WAY_UP.roll((2, 2), (0, 1)) / 5**0.5,
    "Shared by all ten": torch.ones(10, 10) / 10**0.5,
}


def _part(data: Omniglot, name: str) -> tuple[Tensor, Tensor]:
    return next(iter(getattr(data, f"{name}_dataloader")()))


def _with_first_layer(matrix: Tensor, data: Omniglot, seed: int) -> float:
    seed_everything(seed, verbose=False)
    model = MultitaskMLP(optimizer=partial(torch.optim.SGD, lr=0.1, momentum=0.9, weight_decay=0.036631))
    frozen = Frozen({"sharing": Sharing(params="layers.0")}, values={"sharing/layers.0": matrix})
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    Trainer(max_steps=50, logger=False, callbacks=[frozen], limit_val_batches=0, **quiet).fit(model, data)  # type: ignore[arg-type]
    losses, _, real = model.losses(_part(data, "test"))
    return float(losses[real].mean())


def _kernel_classifier(data: Omniglot) -> float:
    """Gaussian-kernel regression on the labels, with its width, ridge and temperature chosen on the test data."""

    def losses(task: int, width: float, ridge: float) -> Tensor:
        parts = [(x[:, task], y[:, task]) for x, y in (_part(data, name) for name in ("train", "val", "test"))]
        (x, y), (test_x, test_y) = [
            (x[y != NO_LABEL], y[y != NO_LABEL]) for x, y in (map(torch.cat, zip(*parts[:2])), parts[2])
        ]
        near, test_near = (torch.exp(-torch.cdist(rows, x).square() / width) for rows in (x, test_x))
        labels = torch.nn.functional.one_hot(y).float()
        scores = test_near @ torch.linalg.solve(near + ridge * torch.eye(len(x)), labels - labels.mean(0))
        each = partial(torch.nn.functional.cross_entropy, target=test_y, reduction="none")
        return torch.stack([each(sharpness * scores) for sharpness in (4, 6, 8, 11, 16, 23, 32, 64)])

    return min(
        float(torch.cat([losses(task, width, ridge) for task in range(5)], 1).mean(1).min())
        for width in (10, 20, 40, 80, 160)
        for ridge in (0.01, 0.1, 1)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data/omniglot")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    prepare(threads=1)
    sets = {seed: Omniglot(root=options.data, seed=seed, half_turn=True) for seed in options.seeds}
    found = {"Kernel classifier, tuned on the test data": [_kernel_classifier(data) for data in sets.values()]}
    for name, matrix in _FIRST_LAYERS.items():
        found[name] = [_with_first_layer(matrix, data, seed) for seed, data in sets.items()]
    print(table(["Model", "Test loss"], [[name, mean_and_deviation(losses)] for name, losses in found.items()]))


if __name__ == "__main__":
    main()
