"""The sweep benchmark's further baselines: an optimizer that needs no rate, and boosted trees."""

from __future__ import annotations

from contextlib import redirect_stdout

import torch
from torch.nn import functional as F

from benchmarks.sweep_tasks import SweepTask

_LEAVES, _MOST_TREES, _PATIENCE = (7, 31, 127), 2000, 50


def prodigy(task: SweepTask) -> float:
    """The test loss of one fit by Prodigy (Mishchenko and Defazio, 2023), with the model's other defaults."""
    from prodigyopt import Prodigy

    with redirect_stdout(None):  # it announces its weight decay
        return task.bare_fit(task.model(Prodigy, lr=1.0)).test


def lightgbm(task: SweepTask) -> float:
    """The test loss of the best of three sizes of tree on validation data, each stopped early."""
    import lightgbm as lgb

    (x, y), val, test = task.parts
    classes = 1 if y.is_floating_point() else max(int(part[1].max()) for part in task.parts) + 1
    goal = {"objective": "l2"} if classes == 1 else {"objective": "multiclass", "num_class": classes}

    def loss(trees: lgb.Booster, part: tuple[torch.Tensor, ...]) -> float:
        found = torch.tensor(trees.predict(part[0].numpy()))
        return float(F.mse_loss(found, part[1].double()) if classes == 1 else F.nll_loss(found.log(), part[1]))

    def fitted(leaves: int) -> lgb.Booster:
        settings = goal | {"num_leaves": leaves, "learning_rate": 0.05, "num_threads": 1, "verbose": -1}
        train, check = lgb.Dataset(x.numpy(), y.numpy()), lgb.Dataset(val[0].numpy(), val[1].numpy())
        return lgb.train(
            settings, train, _MOST_TREES, [check], callbacks=[lgb.early_stopping(_PATIENCE, verbose=False)]
        )

    return loss(min(map(fitted, _LEAVES), key=lambda trees: loss(trees, val)), test)
