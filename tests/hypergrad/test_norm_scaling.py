"""Penalties that follow the size of each neuron's weights."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import L1, L2, DrMAD, MetaTrainer
from lightning_drmad.hypergrad.norm_scaling import NormScaling
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.meta.meta_step import group_norms_of
from lightning_drmad.meta.state import TuningState
from tests.support.models import Net, seed, trainer

SIZES = torch.tensor([3.0, 1.0, 0.5, 0.0], dtype=torch.float64)


@pytest.mark.parametrize(
    ("layer", "kind", "expected"),
    [
        (partial(nn.Linear, 3, 5), L2(), lambda w, _: w.norm(dim=0)),
        (partial(nn.Linear, 3, 5), L2(per="output"), lambda w, _: w.norm(dim=1)),
        (partial(nn.Linear, 3, 5), L2(per="weight"), lambda w, _: w.abs()),
        (partial(nn.Linear, 3, 5), L2(towards="first"), lambda w, first: (w - first).norm(dim=0)),
        (partial(nn.Embedding, 7, 2), L2(), lambda w, _: w.norm(dim=1)),
        (partial(nn.Conv1d, 4, 6, 3, groups=2), L2(), lambda w, _: w.view(2, 3, 2, 3).norm(dim=(1, 3)).flatten()),
    ],
)
def test_sizes_are_the_norms_of_each_values_weights(layer, kind, expected):
    module, trained = layer(), layer().state_dict()
    norms = expected(trained["weight"], module.weight.detach())
    values = {"l2/weight": torch.zeros_like(norms), "l1/weight": torch.zeros_like(norms)}
    state = TuningState({}, module.state_dict(), [], values, two_level=True)
    sizes = group_norms_of(state, Declarations(l2=kind, l1=L1()), module, trained)
    torch.testing.assert_close(sizes, {"l2/weight": norms}, check_dtype=False)


def settled(gradient, sizes=SIZES):
    tilt = NormScaling(torch.zeros_like(SIZES))
    for _ in range(60):
        tilt = tilt.moved(sizes, torch.tensor(gradient), pace=1.0, acts=torch.ones(4, dtype=torch.bool))
    return tilt


@pytest.mark.parametrize(("gradient", "exponent"), [([0, 0, 0, 0], 0.7), ([1, 0, -1, 0], 1.5), ([-1, 0, 1, 0], 0)])
def test_strengths_settle_at_a_power_of_the_sizes_that_follows_the_evidence(gradient, exponent):
    offsets = settled(gradient).offsets
    torch.testing.assert_close((offsets - offsets[1]).exp()[:3], SIZES[:3] ** -exponent)
    torch.testing.assert_close(offsets[3] - offsets[1], exponent * (2 - SIZES.square().mean().sqrt().log()))
    assert float(offsets @ SIZES) == pytest.approx(0, abs=1e-9)


def test_weights_that_never_moved_tilt_nothing():
    assert not settled([1, 0, -1, 0], 0 * SIZES).offsets.any()


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
def test_few_rows_and_useless_columns_beat_every_single_strength():
    seed()
    x = torch.randn(1100, 40)
    y = x[:, :3].sum(1, keepdim=True) + 0.5 * torch.randn(1100, 1)
    train, val, test = slice(60), slice(60, 100), slice(100, None)
    model = Net(nn.Linear(40, 1, bias=False), partial(torch.optim.SGD, lr=0.05))
    tuner = MetaTrainer(lambda: trainer(max_steps=100, limit_val_batches=0), DrMAD({"l2": L2()}), 8, progress=False)
    result = tuner.fit(model, *(DataLoader(TensorDataset(x[rows], y[rows]), 60) for rows in (train, val)))

    def ridge(strength):
        weights = torch.linalg.solve(x[train].T @ x[train] + strength * torch.eye(40), x[train].T @ y[train])
        return (x[test] @ weights - y[test]).square().mean()

    assert model.loss((x[test], y[test])) < 0.7 * min(map(ridge, torch.logspace(-2, 2, 17)))
    assert set(result.hyperparameters["l2/net.weight"].argsort()[:3].tolist()) == {0, 1, 2}
