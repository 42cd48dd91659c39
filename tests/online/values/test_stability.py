"""Under SGD, a number that scales the loss is a learning rate. Tuning it leaves a stable fit stable."""

import math
from functools import partial
from statistics import fmean

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.optim.lr_scheduler import MultiStepLR
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import Attribute, DrMADWarning, Free, Online
from tests.online.test_online import lasting
from tests.support.models import INPUTS, OUTPUTS, Net, examples, train_loader


class Weighted(Net):
    number = 1.0

    def training_step(self, batch, batch_idx):
        return self.number * self.loss(batch)


class Tempered(Weighted):
    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self.net(batch[0]) / self.number, batch[1] / self.number)


class ReadsHyper(Net):
    def training_step(self, batch, batch_idx):
        return self.hyper["number"].exp() * self.loss(batch)


@pytest.mark.parametrize(
    ("model", "kind"), [(Weighted, Attribute("number")), (Tempered, Attribute("number")), (ReadsHyper, Free(0.0))]
)
def test_a_fit_at_a_high_rate_ends_as_well_as_a_plain_one_at_a_tenth_more(model, kind):
    def loss_after(model, rate, *callbacks):
        made = partial(model, optimizer=partial(torch.optim.SGD, lr=rate, momentum=0.8))
        losses, test = [], examples(500, 3).tensors
        watch = LambdaCallback(on_train_batch_end=lambda _, model, *__: losses.append(model.loss(test).item()))
        lasting(300, made, lambda: (train_loader(600), DataLoader(examples(48, 2), 6))).fit(*callbacks, watch)
        return fmean(losses[-50:])  # one step's weights are too noisy to compare

    assert loss_after(model, 0.1, Online({"number": kind})) < 1.05 * loss_after(Net, 0.11)


class Valley(Net):
    """A linear model with a curvature of `number` in one direction. The others are so flat that they stay unlearned."""

    number = shift = 1.0

    def __init__(self, optimizer):
        super().__init__(nn.Linear(INPUTS, OUTPUTS, bias=False), optimizer)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return self.number * self.loss((x, y - self.shift + 1 / 2))


def course_in_the_valley(optimizer):
    x = torch.diag(torch.tensor([1.0] + [0.002] * (INPUTS - 1)) * INPUTS).sqrt()
    rows = DataLoader(TensorDataset(x, torch.full((INPUTS, OUTPUTS), 3.0)), INPUTS)
    twice = DataLoader(rows.dataset + rows.dataset, INPUTS)
    online = Online({name: Attribute(name) for name in ("number", "shift")}, max_cost=math.inf)
    lasting(100, partial(Valley, optimizer), lambda: (rows, twice)).fit(online)
    return ([entry["settings"][name] for entry in online.result.history] for name in ("number", "shift"))


@pytest.mark.parametrize(("rate", "momentum", "highest"), [(0.25, 0, 2), (0.1, 0.5, 2.5), (1.5, 0, 1.1)])
def test_it_rises_until_a_step_goes_half_of_the_way_or_else_by_a_tenth(rate, momentum, highest, float64):
    numbers, shifts = course_in_the_valley(partial(torch.optim.SGD, lr=rate, momentum=momentum))
    assert max(numbers) == pytest.approx(highest, rel=1e-3)
    assert min(shifts) < 0.5  # it has no part in the curvature, so it is not held back


@pytest.mark.parametrize(("share", "highest"), [(0.8, 1.1 / 0.8), (0.1, 2.2)])
def test_a_fall_of_the_rate_makes_room_for_up_to_twice_as_much(share, highest, float64):
    def falling(parameters):
        optimizer = torch.optim.SGD(parameters, lr=1.5)
        return [optimizer], [MultiStepLR(optimizer, [1], share)]

    numbers, _ = course_in_the_valley(falling)
    assert max(numbers) == pytest.approx(highest, rel=1e-3)


def test_there_is_no_such_limit_under_adam(float64):
    numbers, _ = course_in_the_valley(partial(torch.optim.Adam, lr=0.25))
    assert max(numbers) > 2.5


def test_a_number_that_the_step_rejects_goes_back_to_its_start_with_a_warning():
    class Fussy(ReadsHyper):
        def training_step(self, batch, batch_idx):
            if self.hyper["number"] > 0.5:
                raise ValueError("too large")
            return super().training_step(batch, batch_idx)

    online = Online({"number": Free(0.0)}, max_cost=math.inf)
    with pytest.warns(DrMADWarning, match="'number' went back to the start.*bounds=.*too large"):
        lasting(100, partial(Fussy, optimizer=partial(torch.optim.SGD, lr=0.003))).fit(online)
    course = [(entry["value_mean"], entry["warnings"]) for entry in online.result.history]
    assert 0 < max(value for value, _ in course) <= 0.5
    assert {value for value, messages in course if messages} == {0}
