"""Penalties start ahead of the first update where a raised rate would overfit few rows before it."""

import math
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim
from torch.utils.data import DataLoader

from lightning_drmad import L2, LearningRate, Online
from lightning_drmad.hyperparameters.kind import OFF
from tests.online.test_rate import STEPS, decaying, final_loss
from tests.online.test_starting_again import wide
from tests.support.models import WITHOUT_CODE, Net, examples, flat, train_loader

pytestmark = pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")

KEY = "l2/net.0.weight"


def few_rows():
    return train_loader(48, batch_size=12, shuffle=False), DataLoader(examples(240, 2), 12)


class Drifts(Net):
    def __init__(self, optimizer):
        super().__init__(wide(optimizer).net, optimizer)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch) + self.global_step)


FEW_ROWS = replace(decaying(optim.Adam, 1e-3, wide), data=few_rows)
#: It starts again, so the rate falls while the penalties follow it.
SEEMS_TO_OVERFIT = replace(decaying(optim.Adam, 1e-3, Drifts), data=few_rows)


def online(max_cost=None, **penalty):
    return Online({"lr": LearningRate(), "l2": L2(**penalty)}, max_cost=max_cost)


class Strengths(Callback):
    """The log-strengths of the first layer's penalty, and the log-factor on the rate, in each step."""

    def __init__(self, tuner):
        self.tuner, self.penalty, self.rate = tuner, [], []

    def on_after_backward(self, trainer, pl_module):
        self.penalty.append(self.tuner.values[KEY].clone())
        self.rate.append(float(self.tuner.values["lr"].mean()))

    def start(self):
        return next((step for step, value in enumerate(self.penalty) if (value > OFF).any()), None)


def first_update(tuner):
    return next((entry["training_steps"] for entry in tuner.result.history if "reverse_steps" in entry), STEPS)


@pytest.mark.parametrize("max_cost", [None, 1], ids=["no update", "a late one"])
def test_a_short_fit_on_few_rows_beats_the_plain_one(max_cost):
    loss = final_loss(FEW_ROWS, tuner := online(max_cost), seen := Strengths(tuner))
    assert 4 < seen.start() < first_update(tuner) - 20
    assert loss < 0.9 * final_loss(FEW_ROWS)


def test_until_the_first_update_the_strength_follows_the_rate():
    SEEMS_TO_OVERFIT.fit(tuner := online(1), seen := Strengths(tuner))
    factors = [min(math.exp(rate), 10) ** 1.5 for rate in seen.rate[seen.start() : first_update(tuner)]]
    assert {round(factor) for factor in factors} == {1, 8, 32}
    for penalty, factor in zip(seen.penalty[seen.start() :], factors):
        assert penalty.exp() / factor == pytest.approx(seen.penalty[seen.start()].exp() / factors[0], rel=1e-4)


def test_an_early_start_keeps_to_the_bounds():
    FEW_ROWS.fit(tuner := online(bounds=(None, 1e-4)), seen := Strengths(tuner))
    assert seen.penalty[seen.start() + 5].exp().max() == pytest.approx(1e-4)


def test_a_penalty_with_its_own_start_keeps_it_until_the_first_update():
    FEW_ROWS.fit(tuner := online(1, init=1e-5), seen := Strengths(tuner))
    assert all(value.equal(seen.penalty[0]) for value in seen.penalty[: first_update(tuner)])


def with_large_weights(optimizer):
    """Like a pretrained model, it has weights that training hardly changes."""
    net = wide(optimizer).net
    net.register_parameter("knowledge", nn.Parameter(torch.randn(100, 100)))
    return Net(net, optimizer)


@pytest.mark.parametrize(
    "case",
    [
        replace(FEW_ROWS, data=lambda: (train_loader(12 * STEPS, batch_size=12), few_rows()[1])),
        replace(decaying(optim.Adam, 1e-3, with_large_weights), data=few_rows),
        replace(FEW_ROWS, data=lambda: (train_loader(6 * STEPS, batch_size=12), few_rows()[1])),
    ],
    ids=["one epoch", "a fine-tune", "two epochs"],
)
def test_a_fit_that_cannot_learn_its_rows_by_heart_waits_for_the_first_update(case):
    case.fit(tuner := online(1), seen := Strengths(tuner))
    assert max(seen.rate) > math.log(4) and seen.start() == first_update(tuner)


def test_a_first_update_that_comes_soon_needs_no_early_start():
    FEW_ROWS.fit(tuner := online(), seen := Strengths(tuner), options={"max_steps": 5 * STEPS})
    assert max(seen.rate[:10]) > math.log(4) and seen.start() == first_update(tuner)


def test_a_fit_resumes_around_an_early_start(tmp_path):
    saving = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, save_on_train_epoch_end=True)
    case = replace(SEEMS_TO_OVERFIT, options={"max_steps": STEPS})
    whole, _ = case.fit(tuner := online(1), seen := Strengths(tuner), saving, options={"enable_checkpointing": True})
    for saved in 4 * ((seen.start() - 1) // 4), 4 * (seen.start() // 4 + 1):
        resumed, _ = case.fit(online(1), ckpt_path=tmp_path / f"step={saved}.ckpt", **WITHOUT_CODE)
        assert torch.equal(flat(whole.state_dict()), flat(resumed.state_dict()))
