"""`LearningRate` under `Online`: it finds a rate from either side, keeps the schedule, and survives a blow-up."""

import logging
from dataclasses import replace
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LearningRateMonitor
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMADWarning, LearningRate, Online
from tests.support.models import Case, Net, examples, flat, train_loader

STEPS = 120


def rows():
    return train_loader(480, batch_size=24), DataLoader(examples(200, 2), 200)


def decaying(optimizer, rate, model=Net):
    def configure(parameters):
        built = optimizer(parameters, lr=rate)
        return [built], [{"scheduler": lr_scheduler.CosineAnnealingLR(built, STEPS), "interval": "step"}]

    return Case(partial(model, optimizer=configure), rows, {"max_steps": STEPS, "limit_val_batches": 0})


def final_loss(case, *callbacks):
    return case.fit(*callbacks)[0].loss(examples(1000, 3).tensors).item()


MOMENTUM = partial(optim.SGD, momentum=0.9)


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize(
    ("optimizer", "good", "bad"),
    [(optim.AdamW, 0.03, 1e-4), (optim.AdamW, 0.03, 5.0), (MOMENTUM, 0.05, 1e-4), (optim.SGD, 0.3, 100.0)],
    ids=["Adam, low", "Adam, high", "SGD, low", "SGD, high"],
)
def test_it_recovers_from_a_bad_rate(optimizer, good, bad):
    best, online = final_loss(decaying(optimizer, good)), Online({"lr": LearningRate()})
    assert not final_loss(decaying(optimizer, bad)) < 2 * best
    assert final_loss(decaying(optimizer, bad), online) < 1.2 * best
    assert good / 8 < online.result.settings["lr"] < good * 8


def test_a_blow_up_after_a_rise_is_undone():
    class HasACliff(Net):
        """Its weights are ruined by any step at more than three times its own rate."""

        def training_step(self, batch, batch_idx):
            self.too_fast = self.trainer.optimizers[0].param_groups[0]["lr"] > 3e-3
            return super().training_step(batch, batch_idx)

        def on_train_batch_end(self, *_):
            self.net[0].weight.data *= torch.nan if self.too_fast else 1

    case, online = decaying(optim.Adam, 1e-3, HasACliff), Online({"lr": LearningRate()})
    with pytest.warns(DrMADWarning, match="blew up at step"):
        assert final_loss(case, online) < 1.02 * final_loss(case)
    assert 0.999e-3 < online.result.settings["lr"] < 3e-3


def test_a_loss_that_grows_for_another_reason_costs_no_rate():
    class Grows(Net):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) * 10 ** (self.global_step // 40)

    final_loss(decaying(optim.Adam, 0.01, Grows), online := Online({"lr": LearningRate()}))
    assert online.result.settings["lr"] >= 0.01 and not any(entry["diverged"] for entry in online.result.history)


class Rates(Callback):
    """The rates of each step: as the optimizer used them, and as `LearningRateMonitor` logged them."""

    def on_train_start(self, trainer, pl_module):
        self.used = []
        optimizer = trainer.optimizers[0]
        optimizer.register_step_post_hook(lambda *_: self.used.append([g["lr"] for g in optimizer.param_groups]))


def in_two_groups(schedule, **config):
    def configure(parameters):
        first, *rest = parameters
        built = optim.Adam([{"params": rest}, {"params": [first], "lr": 2e-5}], lr=1e-4)
        return [built], [{"scheduler": schedule(built), "interval": "step"} | config] if schedule else []

    return configure


class WarmsUpByHand(Net):
    def training_step(self, batch, batch_idx):
        for group, peak in zip(self.trainer.optimizers[0].param_groups, (1e-4, 2e-5)):
            group["lr"] = peak * min(1, (self.global_step + 1) / 30)
        return super().training_step(batch, batch_idx)


class DecaysByHand(Net):
    def training_step(self, batch, batch_idx):
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] *= 0.98
        return super().training_step(batch, batch_idx)


SCHEDULES = {
    "scaled by hand": partial(DecaysByHand, optimizer=in_two_groups(None)),
    "warm-up": partial(Net, optimizer=in_two_groups(partial(lr_scheduler.LambdaLR, lr_lambda=lambda t: min(1, t / 9)))),
    "steps": partial(Net, optimizer=in_two_groups(partial(lr_scheduler.StepLR, step_size=25, gamma=0.1))),
    "plateau": partial(
        Net,
        optimizer=in_two_groups(
            partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=1.0), interval="epoch", monitor="val_loss"
        ),
    ),
    "by hand": partial(WarmsUpByHand, optimizer=in_two_groups(None)),
}


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("name", SCHEDULES)
def test_the_rate_multiplies_the_users_schedule_and_is_the_one_logged(name):
    case = Case(SCHEDULES[name], rows, {"max_steps": 60, "log_every_n_steps": 1})
    case.fit(own := Rates())
    online, monitor = Online({"lr": LearningRate(), "l2": L2()}), LearningRateMonitor("step")
    case.fit(online, tuned := Rates(), monitor, options={"logger": True})
    factors = (torch.tensor(tuned.used).double() / torch.tensor(own.used))[1:]
    torch.testing.assert_close(factors[:, 0], factors[:, 1], rtol=1e-5, atol=0)
    if own.used[-1] == max(own.used):  # with no decay, the rise is given back after step 42
        factors = factors[:42]
    assert factors[-1, 0] == pytest.approx(online.result.settings["lr"] / 1e-4) and factors[-1, 0] > 3
    falls = (factors[1:, 0] < 0.9999 * factors[:-1, 0]).nonzero()[:, 0] + 2
    assert set(falls.tolist()) <= {
        e["training_steps"] for e in online.result.history if "went back" in str(e["warnings"])
    }
    if "by hand" not in name:
        logged, used = torch.tensor(monitor.lrs["lr-Adam/pg1"]), torch.tensor(tuned.used)[:, 0]
        late = (~torch.isclose(logged, used, atol=0)).nonzero()[:, 0]
        assert set(late.tolist()) <= set(falls.tolist())  # a fall cannot wait for the next step


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("least", [None, 2])
def test_the_rise_of_a_constant_rate_is_given_back_along_a_line_at_the_end(least, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    caplog.set_level(logging.INFO, "lightning.pytorch.utilities.rank_zero")
    case = Case(partial(Net, optimizer=partial(optim.Adam, lr=1e-4)), rows, {"max_steps": 100})
    case.fit(online := Online({"lr": LearningRate(bounds=(least, 10))}), rates := Rates())
    last = 1e-4 * (least or 1)
    line = [last + (1e-3 - last) * min(1, (100 - step) / 30) for step in range(50, 100)]
    assert [rate for (rate,) in rates.used[50:]] == pytest.approx(line, rel=1e-5)
    assert online.result.settings["lr"] == pytest.approx(1e-3)
    assert "add a scheduler" in caplog.text


def test_another_optimizers_rate_is_left_alone():
    case = decaying(optim.RMSprop, 1e-4)
    with pytest.warns(DrMADWarning, match="leaves the learning rate of this RMSprop alone"):
        tuned, _ = case.fit(Online({"lr": LearningRate()}))
    assert torch.equal(flat(tuned.state_dict()), flat(case.fit()[0].state_dict()))


def test_a_fit_that_the_rise_has_overfitted_goes_back_to_its_best_weights():
    def wide(optimizer):
        return Net(nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 2)), optimizer)

    case = replace(decaying(optim.Adam, 1e-3, wide), data=lambda: (train_loader(36, batch_size=12), rows()[1]))
    with pytest.warns(DrMADWarning, match="had overfitted by step"):
        loss = final_loss(case, online := Online({"lr": LearningRate()}, max_cost=5))
    *_, overfitted, _, end = online.result.history
    assert end["val_loss"] < 0.95 * overfitted["val_loss"] and end["settings"]["lr"] < overfitted["settings"]["lr"]
    assert loss < final_loss(case)


@pytest.mark.parametrize("shrinkage", [1, 0.25])
def test_after_going_back_from_overfitting_the_loss_is_still_judged_against_the_fits_first(shrinkage):
    class Overfits(Net):
        """Its training loss soon settles, and its validation loss is far higher late in the fit."""

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch) + (self.global_step > 250))

        def on_train_batch_end(self, *_):
            if self.global_step == 380:  # a setback that leaves the loss below where it started
                self.net[-1].weight.data *= shrinkage

    case = Case(partial(Overfits, optimizer=partial(optim.Adam, lr=3e-3)), rows, {"max_steps": 400})
    with pytest.warns(DrMADWarning) as caught:
        case.fit(Online({"lr": LearningRate()}), options={"limit_val_batches": 0})
    messages = [str(each.message) for each in caught if each.category is DrMADWarning]
    assert len(messages) == 1 and "had overfitted" in messages[0]


def in_whole_batches():
    return train_loader(200, batch_size=200), rows()[1]


def fragile(learns_below, from_step=0):
    class Fragile(Net):
        """As a pretrained network does, it loses what it knows at a high rate, and its loss does not blow up."""

        def training_step(self, batch, batch_idx):
            rate = self.trainer.optimizers[0].param_groups[0]["lr"]
            self.too_fast = rate > learns_below and self.global_step >= from_step
            return super().training_step(batch, batch_idx)

        def on_train_batch_end(self, *_):
            if self.too_fast:
                self.net[2].weight.data.zero_()
                self.net[2].bias.data.fill_(0.25)  # the loss is then about that of the first weights

    return Fragile


@pytest.mark.parametrize(
    ("from_step", "trouble"), [(0, "had not begun to fall"), (40, "went back to where it started")]
)
def test_a_rate_that_ruins_training_without_a_spike_is_lowered(from_step, trouble):
    case = replace(decaying(optim.Adam, 0.1, fragile(0.025, from_step)), data=in_whole_batches)
    online = Online({"lr": LearningRate(bounds=(None, 1))}, max_cost=1e-3)  # too little for a line search
    with pytest.warns(DrMADWarning, match=trouble):
        loss = final_loss(case, online)
    assert 0.009 < online.result.settings["lr"] < 0.025 and loss < 0.2


@pytest.mark.filterwarnings("ignore:The training loss went back")
@pytest.mark.parametrize(("power", "steps", "is_lowered"), [(0.25, 90, False), (20, 90, True), (20, 8, False)])
def test_a_lifted_loss_is_a_collapse_only_if_it_lasts_and_validation_is_far_worse(power, steps, is_lowered):
    class Lifted(Net):
        def training_step(self, batch, batch_idx):
            loss = self.loss(batch)
            if self.global_step == 0:
                self.first = loss.item()
            is_harder = 30 <= self.global_step < 30 + steps
            return loss + 0.8 * self.first * is_harder

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch) ** -power)

    online = Online({"lr": LearningRate(bounds=(None, 1))}, max_cost=1e-3)
    replace(decaying(optim.Adam, 0.01, Lifted), data=in_whole_batches).fit(online)
    assert (online.result.settings["lr"] < 0.0099) == is_lowered


def test_the_guard_lowers_a_rate_that_is_still_ruinous_after_a_line_search():
    case = replace(decaying(optim.Adam, 0.1, fragile(0.03)), data=in_whole_batches)
    with pytest.warns(DrMADWarning, match="last good weights"):
        loss = final_loss(case, online := Online({"lr": LearningRate(bounds=(None, 1))}))
    assert online.result.settings["lr"] == pytest.approx(0.1 / 2 / 5) and loss < 0.2


def test_a_stall_that_lower_rates_do_not_cure_gets_its_rate_back():
    with pytest.warns(DrMADWarning, match="had not begun to fall") as caught:
        final_loss(
            replace(decaying(optim.Adam, 0.1, fragile(0)), data=in_whole_batches),
            online := Online({"lr": LearningRate()}),
        )
    first, second = (str(each.message) for each in caught if "had not begun" in str(each.message))
    rate = f"learning rate of {online.result.settings['lr']:.3g}."
    assert rate in first and rate not in second


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
def test_penalties_start_stronger_under_a_rate_that_is_high_already():
    alone, with_rate = Online({"l2": L2()}, max_cost=9), Online({"lr": LearningRate(), "l2": L2()}, max_cost=9)
    first = []
    for online in (alone, with_rate):
        decaying(optim.Adam, 0.2).fit(online)
        first.append(online.result.history[1])
    assert first[1]["settings"]["lr"] == pytest.approx(0.2)
    assert first[1]["levels"]["l2/net.0.weight"] - first[0]["levels"]["l2/net.0.weight"] == pytest.approx(2.3, abs=0.3)


def test_bounds_hold():
    decaying(optim.Adam, 1e-4).fit(online := Online({"lr": LearningRate(bounds=(None, 2))}))
    assert online.result.settings["lr"] == pytest.approx(2e-4)


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize(("size", "accumulated", "as_without_penalty"), [(4, 1, True), (16, 1, False), (4, 4, False)])
def test_tiny_batches_keep_the_rate_at_its_bound(size, accumulated, as_without_penalty):
    def rate(declared):
        case = replace(decaying(optim.Adam, 1e-3), data=lambda: (train_loader(1920, batch_size=size), rows()[1]))
        options = {"accumulate_grad_batches": accumulated}
        case.fit(online := Online({"lr": LearningRate()} | declared, max_cost=0.001), options=options)
        return online.result.settings["lr"]

    ratio = rate({"l2": L2()}) / rate({})
    assert ratio == pytest.approx(1) if as_without_penalty else ratio > 1.1
