"""The rate has one owner: what is reported is what the optimizer applied, however the user sets their own."""

import random
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LearningRateFinder, LearningRateMonitor, StochasticWeightAveraging
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.data import DataLoader

from lightning_drmad import (
    L2,
    DrMAD,
    DrMADError,
    Frozen,
    LearningRate,
    MetaTrainer,
    Online,
    WeightDecay,
    load_values,
    save_values,
)
from tests.support.models import WITHOUT_CODE, Case, Net, examples, seed, train_loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
RATE, STEPS = 2e-4, 60


@contextmanager
def spying():
    """The settings of each step that any optimizer takes on a model's own parameters."""

    def spy(optimizer, *_):
        if type((group := optimizer.param_groups[0])["params"][0]) is nn.Parameter:
            steps.append({name: group[name] for name in ("lr", "weight_decay")})

    steps = []
    with register_optimizer_step_post_hook(spy):
        yield steps


@pytest.fixture
def applied():
    with spying() as steps:
        yield steps


def rates(applied):
    found = [step["lr"] for step in applied]
    applied.clear()
    return found


def rows():
    return train_loader(120, batch_size=12, shuffle=False), DataLoader(examples(96, 2), 12)


def scheduled(schedule=None, model=Net, rate=RATE, decay=0.01, **config):
    def configure(parameters):
        built = optim.AdamW(parameters, lr=rate, weight_decay=decay)
        return [built], [{"scheduler": schedule(built), "interval": "step"} | config] if schedule else []

    return Case(partial(model, optimizer=configure), rows, {"max_steps": STEPS})


def online(**options):
    return Online({"lr": LearningRate(), "l2": L2()}, max_cost=9, **options)


def by_hand(hook, share):
    def sets(self, *arguments):
        self.trainer.optimizers[0].param_groups[0]["lr"] = RATE * share(self.global_step)
        return getattr(Net, hook)(self, *arguments)

    return type("ByHand", (Net,), {hook: sets})


def random_case(draws):
    warm, fall = draws.randint(1, 20), draws.uniform(0.9, 1)

    def share(step):
        return min((step + 1) / warm, 1) * fall ** max(step - warm, 0)

    plateau = partial(lr_scheduler.ReduceLROnPlateau, threshold=1.0, patience=0, min_lr=RATE / 50)
    return draws.choice(
        [
            scheduled(),
            scheduled(partial(lr_scheduler.LambdaLR, lr_lambda=share)),
            scheduled(partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: 1e-3 * share(step)), rate=1e3 * RATE),
            scheduled(partial(lr_scheduler.OneCycleLR, max_lr=RATE, total_steps=STEPS + 1)),
            scheduled(partial(lr_scheduler.CosineAnnealingLR, T_max=STEPS, eta_min=RATE / 10)),
            scheduled(partial(lr_scheduler.StepLR, step_size=2, gamma=fall), interval="epoch"),
            scheduled(plateau, interval="epoch", monitor="val_loss"),
            scheduled(model=by_hand("training_step", share)),
            scheduled(model=by_hand("on_train_batch_start", share)),
            scheduled(model=by_hand("on_train_epoch_start", share)),
        ]
    )


@pytest.mark.parametrize("number", range(24))
def test_the_monitor_the_history_and_the_settings_show_what_the_optimizer_used(number, applied):
    draws = random.Random(number)
    case, accumulated = random_case(draws), draws.choice([1, 1, 2])
    options = {"logger": True, "log_every_n_steps": 1, "accumulate_grad_batches": accumulated}
    case.fit(tuner := online(), monitor := LearningRateMonitor("step"), options=options)
    used, history = rates(applied), tuner.result.history
    assert monitor.lrs["lr-AdamW"][::accumulated] == used
    searched = max(entry["training_steps"] for entry in history if entry["event"] == "search")
    for entry in (entry for entry in history if entry["training_steps"] > searched):
        assert entry["settings"]["lr"] == max(used[searched : entry["training_steps"]])
    assert tuner.result.settings["lr"] == max(used[searched:]) > 1.5 * RATE


@pytest.mark.parametrize("route", ["values", "result", "file", "checkpoint"])
@pytest.mark.parametrize("callback", [Frozen, partial(Online, max_cost=1e-6)])
def test_settings_that_are_copied_into_the_config_are_applied_once(callback, route, applied):
    declared = {"lr": LearningRate(), "decay": WeightDecay()}
    _, fitted = scheduled().fit(tuner := Online(declared, max_cost=9))
    save_values(tuner.values, "file"), fitted.save_checkpoint("checkpoint")
    values = {"values": tuner.values, "result": tuner.result.hyperparameters}.get(route) or load_values(route)
    rate, decay = tuner.result.settings.values()
    assert rate > 3 * RATE and decay != pytest.approx(0.01)
    for case in (scheduled(), scheduled(rate=rate, decay=decay)):
        case.fit(callback(declared, values=values))
        assert applied[-1] == pytest.approx({"lr": rate, "weight_decay": decay}, rel=1e-5)


def test_a_rate_from_the_outer_loop_is_applied_once_too(applied):
    seed()
    drmad, factory = DrMAD({"lr": LearningRate(), "l2": L2()}), partial(trainer, max_steps=STEPS)
    result = MetaTrainer(factory, drmad, 1, progress=False).fit(scheduled().model(), *rows())
    frozen = Frozen(drmad.hyperparameters, values=result.hyperparameters, first_weights=False)
    scheduled(rate=result.settings["lr"]).fit(frozen)
    assert applied[-1]["lr"] == pytest.approx(result.settings["lr"], rel=1e-5) != RATE


def times_ten():
    return Frozen({"lr": LearningRate(knots=1)}, values={"lr": torch.tensor([10.0]).log()})


@pytest.mark.parametrize("callback", [online, times_ten])
def test_a_floor_is_the_users(callback, applied):
    plateau = partial(lr_scheduler.ReduceLROnPlateau, threshold=1.0, patience=0, min_lr=RATE / 50)
    scheduled(plateau, interval="epoch", monitor="val_loss").fit(callback())
    assert rates(applied)[-1] == pytest.approx(RATE / 50)
    scheduled(partial(lr_scheduler.CosineAnnealingLR, T_max=STEPS, eta_min=RATE / 2)).fit(callback())
    tuned = rates(applied)
    scheduled(partial(lr_scheduler.CosineAnnealingLR, T_max=STEPS, eta_min=RATE / 2), rate=tuned[0]).fit()
    assert tuned == pytest.approx(rates(applied)) and tuned[0] > 3 * RATE


@pytest.mark.parametrize("callback", [online, times_ten])
def test_the_rate_of_swa_is_the_users(callback, applied):
    swa = StochasticWeightAveraging(5e-4, swa_epoch_start=3, annealing_epochs=1, device=None)
    scheduled().fit(callback(), swa, options={"max_steps": -1, "max_epochs": 6})
    used = rates(applied)
    assert used[0] > 3 * RATE and used[-1] == pytest.approx(5e-4)


@pytest.mark.parametrize("callback", [online, times_ten])
def test_a_rate_that_is_set_on_resuming_is_the_users(callback, applied):
    class Sets(Net):
        def on_train_start(self):
            self.trainer.optimizers[0].param_groups[0]["lr"] = 1e-4

    def resumed(model, path, steps):
        _, fitted = scheduled(model=model).fit(callback(), options={"max_steps": steps}, ckpt_path=path, **WITHOUT_CODE)
        fitted.save_checkpoint("again.ckpt")
        return set(rates(applied))

    scheduled().fit(callback())[1].save_checkpoint("first.ckpt")
    tuned = rates(applied)[-1]
    assert resumed(Net, "first.ckpt", 70) == {tuned}
    assert resumed(Sets, "first.ckpt", 70) == resumed(Net, "again.ckpt", 80) == {1e-4}


class Rebuilds(Callback):
    def __init__(self, optimizer=None):
        self.optimizer = optimizer

    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.current_epoch == 2:
            pl_module.make_optimizer = self.optimizer or pl_module.make_optimizer
            trainer.strategy.setup_optimizers(trainer)


def test_a_rebuilt_optimizer_gets_the_tuned_rate_and_new_penalties(applied):
    scheduled().fit(tuner := online(), Rebuilds())
    assert set(rates(applied)) == {tuner.result.settings["lr"]} != {RATE}
    later = [entry["levels"] for entry in tuner.result.history if entry["training_steps"] > 20]
    assert later[0] != later[-1]
    with pytest.raises(DrMADError, match="optimizer was rebuilt"):
        scheduled().fit(DrMAD({"l2": L2()}), Rebuilds())


def test_another_kind_of_optimizer_gets_a_search_of_its_own(applied):
    scheduled().fit(tuner := online(), Rebuilds(partial(optim.SGD, lr=0.05)))
    assert [entry["training_steps"] for entry in tuner.result.history if entry["event"] == "search"] == [0, 20]
    assert rates(applied)[-1] == tuner.result.settings["lr"] < 1


def test_a_range_test_from_a_hook_is_left_alone(applied):
    class Finder(LearningRateFinder):
        def on_fit_start(self, *_):
            pass

        def on_train_epoch_start(self, trainer, pl_module):
            if not trainer.current_epoch:
                applied.clear()
                self.lr_find(trainer, pl_module)
                self.tried = rates(applied)

    def tried(*callbacks):
        finder = Finder(1e-4, 1e-2, 15, early_stop_threshold=None, update_attr=False)
        scheduled().fit(*callbacks, finder)
        return finder.tried

    tuner = online()
    assert tried(tuner) == tried()
    torch.testing.assert_close(dict(tuner.values), dict(tuner.result.hyperparameters))
