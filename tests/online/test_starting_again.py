"""A fit goes back to its first weights if a high rate has damaged them, or overfitted before a penalty is tuned."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn, optim
from torch.nn.utils.parametrize import register_parametrization
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMAD, DrMADWarning, LearningRate, MetaTrainer, Online, Scale
from tests.online.test_line_search import Course, Rates, with_batch_norm
from tests.online.test_rate import STEPS, decaying, final_loss, rows
from tests.support.models import WITHOUT_CODE, Net, examples, flat, seed, train_loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")


def wide(optimizer):
    return Net(nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 2)), optimizer)


def few_rows():
    return train_loader(24, batch_size=12, shuffle=False), rows()[1]


OVERFITS = replace(decaying(optim.Adam, 1e-3, wide), data=few_rows, options={"max_steps": STEPS})


def rate_alone():
    return Online({"lr": LearningRate()}, max_cost=5)


def restarts(course):
    return [step for step, weights in enumerate(course.weights) if step and weights.equal(course.weights[0])]


def test_with_no_penalty_an_early_overfit_starts_again_and_catches_up_with_the_users_rate():
    with pytest.warns(DrMADWarning, match="started again from its first weights"):
        loss = final_loss(OVERFITS, rate_alone(), course := Course(), rates := Rates())
    plain = final_loss(OVERFITS, own := Rates())
    (step,) = restarts(course)
    caught_up = rates.applied.index(pytest.approx(own.applied[STEPS * 3 // 4]))
    assert caught_up == STEPS * 3 // 4
    assert sum(rates.applied[step:caught_up]) == pytest.approx(sum(own.applied[:caught_up]), rel=0.05)
    assert loss < 1.03 * plain


def test_a_fit_that_overfits_before_its_penalty_is_first_tuned_starts_again():
    case = replace(decaying(optim.Adam, 3e-3, wide), data=few_rows)
    with pytest.warns(DrMADWarning, match="started again from its first weights.*raise max_cost"):
        loss = final_loss(case, Online({"lr": LearningRate(), "l2": L2(init=1e-6)}), course := Course())
    assert len(restarts(course)) == 1 and loss < 1.03 * final_loss(case)


@pytest.mark.parametrize(("weight", "expected"), [(1, [24]), (0, [])], ids=["seen to fall", "only rises"])
def test_the_first_check_may_be_the_low_point_only_if_a_line_search_saw_the_objective_fall(weight, expected):
    class Drifts(Net):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", weight * self.loss(batch) + self.global_step)

    case = replace(decaying(optim.Adam, 1e-3, Drifts), data=few_rows)
    case.fit(online := Online({"lr": LearningRate()}), course := Course())
    assert restarts(course) == expected
    assert any("overfitted" in message for entry in online.result.history for message in entry["warnings"])


def test_a_fit_with_a_tuned_penalty_or_with_early_stopping_carries_on():
    OVERFITS.fit(Online({"lr": LearningRate(), "l2": L2()}, max_cost=5), course := Course())
    assert not restarts(course)
    stopping = EarlyStopping("val_loss", patience=100)
    OVERFITS.fit(rate_alone(), stopping, course := Course())
    assert not restarts(course)


def test_a_fit_resumes_before_and_after_starting_again(tmp_path):
    saving = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, save_on_train_epoch_end=True)
    whole, _ = OVERFITS.fit(rate_alone(), saving, course := Course(), options={"enable_checkpointing": True})
    (step,) = restarts(course)
    for saved in (2 * (step // 2 - 1), 2 * (step // 2 + 1)):
        resumed, _ = OVERFITS.fit(rate_alone(), ckpt_path=tmp_path / f"step={saved}.ckpt", **WITHOUT_CODE)
        assert torch.equal(flat(whole.state_dict()), flat(resumed.state_dict()))


def test_a_rate_that_the_line_search_lowers_trains_from_the_first_weights():
    decaying(optim.Adam, 0.3).fit(online := Online({"lr": LearningRate()}), course := Course())
    assert restarts(course) == [6] and online.result.settings["lr"] <= 0.15
    assert not any(entry["diverged"] for entry in online.result.history)


def test_first_steps_that_make_the_model_worse_are_taken_again_at_a_fifth_of_the_rate():
    with pytest.warns(DrMADWarning, match="rose above where it started"):
        decaying(optim.Adam, 0.5).fit(Online({"lr": LearningRate()}), course := Course(), rates := Rates())
    (step,) = restarts(course)
    assert step <= 3 and rates.applied[step] == pytest.approx(0.1, rel=0.01)


def test_a_first_batch_that_is_easier_than_the_rest_costs_no_step():
    class EasyStart(Net):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) * (1.6 if self.global_step else 1)

    decaying(optim.Adam, 0.01, EasyStart).fit(online := Online({"lr": LearningRate()}), course := Course())
    assert not restarts(course) and online.result.settings["lr"] >= 0.01


@pytest.mark.parametrize(("rate", "least", "most"), [(1.0, 0.0, 0.5), (1e-7, 6e-6, 1.0)], ids=["setback", "search"])
def test_batch_norm_copes_with_a_last_validation_batch_of_one_row(rate, least, most):
    data = lambda: (rows()[0], DataLoader(examples(101, 2), 50))  # noqa: E731
    case = replace(decaying(optim.Adam, rate, with_batch_norm), data=data)
    case.fit(Online({"lr": LearningRate()}), rates := Rates())
    assert least < rates.applied[13] < most


class Tripled(nn.Module):
    def forward(self, weight):
        return 3 * weight


@pytest.mark.parametrize("rate", [0.3, *(pytest.param(rate, marks=pytest.mark.slow) for rate in (1e-5, 1e-3, 5.0))])
def test_under_a_weight_map_the_rate_is_that_of_the_map_written_into_the_model(rate, float64):
    def warm_start(declared, prepare):
        seed()
        prepare(model := decaying(optim.Adam, rate).model())
        factory, drmad = partial(trainer, max_steps=STEPS), DrMAD({"lr": LearningRate()} | declared)
        return MetaTrainer(factory, drmad, 1, progress=False).fit(model, *few_rows()).history[1]["settings"]["lr"]

    scale = Scale(per="layer", init=3, params="net.0.weight", bounds=(3 - 1e-9, 3 + 1e-9))
    written = warm_start({}, lambda model: register_parametrization(model.net[0], "weight", Tripled()))
    mapped = warm_start({"scale": scale}, lambda _: None)
    assert mapped == pytest.approx(written, rel=1e-3) and not math.isclose(written, rate)
