"""The search along the line from the first weights, which finds a rate that is far off."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim
from torch.utils.data import DataLoader

from lightning_drmad import DrMADWarning, LearningRate, Online
from lightning_drmad.tensors import SMALL
from lightning_drmad.tuning.online.line_search import LineSearch
from tests.online.test_rate import STEPS, decaying, final_loss, rows
from tests.support.models import WITHOUT_CODE, Case, Net, examples, flat, mlp, train_loader

pytestmark = pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")


def best_stretch(loss, least=0.0, most=100.0):
    weight = torch.zeros(())
    search = LineSearch([weight], None)
    return search.best_stretch(lambda: loss(float(weight)), lambda: weight.fill_(1), least, most)


@pytest.mark.parametrize(
    ("lowest", "expected"), [(0.12, 0.125), (0.5, 0.5), (0.8, 1), (1, 1), (1.7, 1), (2, 2), (4.5, 4), (50, 8)]
)
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_it_nears_the_lowest_point_of_a_parabola_in_any_units(lowest, expected, scale):
    assert best_stretch(lambda w: scale * ((w - lowest) ** 2 - 7)) == expected


@pytest.mark.parametrize(("lowest", "expected"), [(0.7, 1), (1.4, 1), (1.7, 2), (3.3, 2), (4.5, 4)])
def test_a_small_gain_doubles_the_rate_if_a_second_search_finds_it_too(lowest, expected):
    weight = torch.zeros(())
    search = LineSearch([weight], None)

    def searched(lowest):
        found = search.best_stretch(lambda: (float(weight) - lowest) ** 2, lambda: weight.fill_(1), 0.0, 100.0)
        search.count_search()
        return found

    assert (searched(1.7), searched(lowest)) == (1, expected)


@pytest.mark.parametrize(
    ("half", "double", "searches_again"),
    [(2.32, 2.27, True), (2.28, 2.30, False), (4.0, 2.5, False)],
    ids=["a tie", "half as far is nearer", "twice as far is clearly worse"],
)
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_tie_with_twice_as_far_is_left_to_the_next_search(half, double, searches_again, scale):
    weight, losses = torch.zeros(()), {0: 5.0, 0.5: half, 1: 2.26, 2: double}
    search = LineSearch([weight], None)
    assert search.best_stretch(lambda: scale * losses[float(weight)], lambda: weight.fill_(1), 0.0, 100.0) == 1
    search.count_search()
    assert search.is_due(10, 100) == searches_again


def test_it_keeps_within_bounds():
    assert best_stretch(lambda w: -w, most=3) == 2
    assert best_stretch(lambda w: (w - 0.2) ** 2, least=1) == 1


def test_an_objective_that_has_only_risen_lowers_no_rate():
    assert best_stretch(lambda w: w) == 1


class Course(Callback):
    """The first layer's weights at each step's gradient."""

    def on_train_start(self, trainer, pl_module):
        self.weights = []

    def on_after_backward(self, trainer, pl_module):
        self.weights.append(pl_module.net[0].weight.detach().clone())


class Rates(Callback):
    """The first group's rate in each update."""

    def on_train_start(self, trainer, pl_module):
        self.applied = []
        trainer.optimizers[0].register_step_post_hook(lambda own, *_: self.applied.append(own.param_groups[0]["lr"]))


def with_batch_norm(optimizer):
    return Net(mlp(nn.BatchNorm1d(6)), optimizer)


@pytest.mark.parametrize("model", [Net, with_batch_norm])
def test_a_low_rate_jumps_with_its_weights(model):
    decaying(optim.SGD, 1e-5, model).fit(Online({"lr": LearningRate()}), course := Course())
    before, after = (course.weights[step] - course.weights[0] for step in (5, 6))
    assert 8 < after.norm() / before.norm() < 8 * 2 and torch.cosine_similarity(before, after).mean() > 0.5


def test_the_search_lowers_the_rate_only_once():
    class AlwaysTooFar(Net):
        first, way = None, 1.0

        def distance(self):
            return (self.net[0].weight - self.first).norm()

        def on_train_start(self):
            self.first = self.net[0].weight.detach().clone()

        def on_train_batch_end(self, *_):
            self.way = self.distance().item()

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", (self.distance() / self.way - 0.5).square())

    decaying(optim.SGD, 0.1, AlwaysTooFar).fit(online := Online({"lr": LearningRate(bounds=(None, 1))}))
    assert online.result.settings["lr"] == pytest.approx(0.05)


def test_a_jump_multiplies_the_mean_rate_so_far_and_not_one_that_the_bound_has_just_raised():
    case = decaying(optim.Adam, 1e-7)
    case.fit(own := Rates())
    case.fit(Online({"lr": LearningRate(bounds=(None, 1e6))}), tuned := Rates())
    mean = sum(tuned.applied[:6]) / sum(own.applied[:6])
    before, after = (tuned.applied[step] / own.applied[step] for step in (6, 7))
    assert before > 1.5 * mean
    assert 8 * mean <= after * 1.001 <= 1.51 * 8 * mean  # the bound may add its own rise in that step


def test_overfitting_is_noticed_in_a_fit_that_affords_no_update():
    def wide(optimizer):
        return Net(nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 2)), optimizer)

    few = replace(decaying(optim.Adam, 1e-3, wide), data=lambda: (train_loader(36, batch_size=12), rows()[1]))
    with pytest.warns(DrMADWarning, match="had overfitted by step"):
        loss = final_loss(few, online := Online({"lr": LearningRate()}))
    assert loss < final_loss(few) and len(online.result.history) <= 4


def test_the_last_check_that_the_ceiling_affords_is_kept_for_the_end():
    class HasABadPatch(Net):
        def validation_step(self, batch, batch_idx):
            checked.append(self.global_step)
            self.log("val_loss", self.loss(batch) + 10 * (20 < self.global_step < 60))

    checked = []
    final_loss(decaying(optim.Adam, 1e-3, HasABadPatch), online := Online({"lr": LearningRate()}, max_cost=0.05))
    _, last = (step for step in sorted(set(checked)) if 0 < step < STEPS)
    assert last > STEPS / 2 and online.result.settings["lr"] > 3e-3


@pytest.mark.parametrize(("epoch", "expected"), [(12, [12, 24, 48, 72, 96]), (24, [24, 48, 72, 96]), (120, [48, 96])])
def test_the_first_epoch_has_few_checks_and_they_still_notice_a_worse_validation(epoch, expected):
    class Drifts(Net):
        def setup(self, stage):  # a large model, which affords no update
            self.ballast = nn.Parameter(torch.zeros(SMALL, dtype=torch.uint8), requires_grad=False)

        def validation_step(self, batch, batch_idx):
            checked.add(self.global_step)
            self.log("val_loss", 1 + (self.global_step > 60) + 1e-9 * self.loss(batch))

    checked = set()
    data = train_loader(24 * epoch, batch_size=24), rows()[1]
    case = replace(decaying(optim.Adam, 1e-4, Drifts), data=lambda: data)
    with pytest.warns(DrMADWarning, match="had overfitted by step 96"):
        case.fit(Online({"lr": LearningRate()}, max_cost=0.3))
    assert sorted(step for step in checked if 10 < step < STEPS) == expected


def test_running_statistics_are_not_relied_on_just_after_a_jump():
    class Watched(Net):
        def validation_step(self, batch, batch_idx):
            super().validation_step(batch, batch_idx)
            (searched if self.net[1].running_mean is None else checked).add(self.global_step)

    searched, checked = set(), set()
    case = decaying(optim.SGD, 1e-7, partial(Watched, mlp(nn.BatchNorm1d(6))))
    case.fit(Online({"lr": LearningRate()}, max_cost=0.3))
    assert searched and min(checked - {0}) < STEPS
    assert not checked & {jump + later for jump in searched for later in range(10)}


def first_search(model, max_cost):
    """The places of the validation batches, in order, that the first line search reads. There are 16 of 16 rows."""

    class Watched(model):
        def validation_step(self, batch, batch_idx):
            super().validation_step(batch, batch_idx)
            read.extend([batch_idx] * (self.global_step == 6))

    read, data = [], (train_loader(480, batch_size=16), DataLoader(examples(256, 2), 16))
    case = replace(decaying(optim.SGD, 1e-5, Watched), data=lambda: data)
    case.fit(online := Online({"lr": LearningRate()}, max_cost=max_cost))
    assert online.result.settings["lr"] > 7e-5
    return sorted(set(read[-16:]))


def test_a_search_reads_half_as_much_under_a_tight_ceiling():
    assert len(first_search(Net, 1.0)) == 16
    half = first_search(Net, 0.5)
    assert len(half) == 8 and max(half) >= 14


def test_every_comparison_reads_the_same_smaller_sample_even_if_the_fit_grows():
    class Grows(Net):
        def train_dataloader(self):
            return train_loader(1920 if self.current_epoch else 480, batch_size=16)

        def val_dataloader(self):
            return DataLoader(examples(256, 2), 16)

        def validation_step(self, batch, batch_idx):
            super().validation_step(batch, batch_idx)
            read.setdefault(self.global_step, set()).add(batch_idx)

    read = {}
    options = {"max_epochs": 4, "max_steps": -1, "reload_dataloaders_every_n_epochs": 1, "limit_val_batches": 0}
    Case(partial(Grows, optimizer=partial(optim.SGD, lr=1e-5)), tuple, options).fit(Online({"lr": LearningRate()}))
    samples = {step: places for step, places in read.items() if 6 < step < 390}
    assert min(samples) < 30 and max(samples) > 200
    assert all(places == samples[min(samples)] and len(places) == 8 for places in samples.values())


@pytest.mark.parametrize(("in_the_rest", "goes_back"), [(-1.2, False), (-0.9, True), (1, True)])
def test_overfitting_on_the_smaller_sample_counts_only_if_the_full_one_agrees(in_the_rest, goes_back):
    class Uneven(Net):
        def validation_step(self, batch, batch_idx):  # the smaller sample has the even batches
            moved = self.trained_steps * (in_the_rest if batch_idx % 2 else 1)
            self.log("val_loss", 200 + moved + 1e-9 * self.loss(batch))

        def setup(self, stage):
            self.register_buffer("trained_steps", torch.zeros(()))

        def on_train_batch_end(self, *_):
            self.trained_steps += 1

    data = train_loader(480, batch_size=16), DataLoader(examples(256, 2), 16)
    replace(decaying(optim.Adam, 1e-4, Uneven), data=lambda: data).fit(online := Online({"lr": LearningRate()}))
    assert any("overfitted" in text for entry in online.result.history for text in entry["warnings"]) == goes_back


def test_a_searchs_smaller_sample_keeps_an_order_that_matters():
    class CarriesState(Net):
        def on_validation_epoch_start(self):
            self.carried = 0.0

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch) * (1 + self.carried))
            self.carried = float(batch[0].abs().mean())

    assert first_search(CarriesState, 0.5) == list(range(8))


def test_a_search_that_finds_nothing_leaves_no_trace():
    case = decaying(optim.Adam, 0.03, with_batch_norm)
    tuned, _ = case.fit(Online({"lr": LearningRate(bounds=(0.5, 1))}))
    assert torch.equal(flat(tuned.state_dict()), flat(case.fit()[0].state_dict()))


def test_a_model_that_rejects_far_weights_trains_on():
    class Guarded(Net):
        def on_train_batch_start(self, *_):
            self.trained = self.net[0].weight.detach().clone()

        def validation_step(self, batch, batch_idx):
            if self.global_step == 6 and not torch.equal(self.trained, self.net[0].weight):
                raise ValueError("out of range")
            super().validation_step(batch, batch_idx)

    case = decaying(optim.Adam, 1e-4, Guarded)
    assert final_loss(case, Online({"lr": LearningRate()})) < 0.5 * final_loss(case)


def test_a_fit_resumes_between_two_searches(tmp_path):
    data = lambda: (train_loader(192, batch_size=24, shuffle=False), rows()[1])  # noqa: E731
    case = replace(decaying(optim.SGD, 1e-6), data=data, options={"max_steps": 120})
    saving = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, save_on_train_epoch_end=True)
    rate = partial(Online, {"lr": LearningRate()})
    whole, _ = case.fit(rate(), saving, options={"enable_checkpointing": True})
    resumed, _ = case.fit(rate(), ckpt_path=tmp_path / "step=8.ckpt", **WITHOUT_CODE)
    assert torch.equal(flat(whole.state_dict()), flat(resumed.state_dict()))
