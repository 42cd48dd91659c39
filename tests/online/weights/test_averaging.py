"""Validation, checkpoints and the finished model get the averaged weights while those are better. Training does not."""

from functools import partial
from statistics import geometric_mean

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from torch import nn, optim
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMADWarning, LearningRate, Online
from tests.support.models import WITHOUT_CODE, Case, Net, examples, flat, mlp, relative_error, seed, train_loader
from tests.support.packages import needs

pytestmark = pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
NOISY = partial(optim.Adam, lr=0.1)


def only_averaging(**options):
    return Online({"l2": L2(init=1e-60, bounds=(1e-60, 2e-60))}, **{"max_cost": 9} | options)


def noisy(*layers, model=Net, optimizer=NOISY, **options):
    def build():
        built = model() if model is not Net else Net(mlp(*(layer() for layer in layers)))
        built.make_optimizer = optimizer
        return built

    return Case(build, lambda: (train_loader(120), DataLoader(examples(96, 2), 12)), {"max_steps": 80} | options)


BATCH_NORM = partial(nn.BatchNorm1d, 6)


class Path(Callback):
    """The weights and running statistics after each step."""

    def __init__(self):
        self.states = []

    def on_train_batch_end(self, trainer, pl_module, *_):
        self.states.append(floats_of(pl_module))


def floats_of(model):
    return flat({name: x for name, x in model.state_dict().items() if x.is_floating_point()})


@pytest.mark.parametrize("layers", [(), (BATCH_NORM,)], ids=["plain", "batch norm"])
def test_training_is_the_plain_fits_and_the_model_ends_with_the_closed_form_average(layers, float64):
    case = noisy(*layers)
    plain, _ = case.fit(expected := Path())
    model, fitted = case.fit(online := only_averaging(), found := Path())
    torch.testing.assert_close(found.states, expected.states, rtol=0, atol=1e-12)
    mean = sum((t**9 - (t - 1) ** 9) / 80**9 * state for t, state in enumerate(expected.states, start=1))
    torch.testing.assert_close(floats_of(model), mean)
    assert fitted.callback_metrics["val_loss"] == pytest.approx(online.result.history[-1]["val_loss"])
    assert online.result.history[-1]["averaged"] and case.validation_loss(model) < case.validation_loss(plain)


def test_the_average_lowers_the_test_loss_of_noisy_fits():
    def loss(number, *callbacks):
        model, _ = noisy(BATCH_NORM).fit(*callbacks, prepare=lambda _: seed(number))
        return model.eval().loss(examples(1000, 3).tensors).item()

    assert geometric_mean(loss(number, only_averaging()) / loss(number) for number in range(3)) < 0.97


def test_the_raw_weights_stay_while_they_are_better_or_if_it_is_turned_off():
    slow = noisy(optimizer=partial(optim.SGD, lr=1e-3))
    for case, online in ((slow, only_averaging()), (noisy(), only_averaging(average=False))):
        assert relative_error(case.fit(online)[0].state_dict(), case.fit()[0].state_dict()) == 0
        assert not online.result.history[-1]["averaged"]


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("at_epoch_end", [False, True])
def test_the_best_checkpoint_holds_the_weights_that_got_its_score(weights_only, at_epoch_end):
    case = noisy(BATCH_NORM, enable_checkpointing=True, max_steps=400)
    best = ModelCheckpoint(
        ".", monitor="val_loss", save_weights_only=weights_only, save_on_train_epoch_end=at_epoch_end
    )
    model, _ = case.fit(only_averaging(), best, stopping := EarlyStopping("val_loss", patience=2))
    model.load_state_dict(torch.load(best.best_model_path)["state_dict"])
    assert case.validation_loss(model) == pytest.approx(float(best.best_model_score), rel=1e-5)
    assert stopping.best_score == best.best_model_score < 0.95 * case.fit()[1].callback_metrics["val_loss"]


class Reseeds(Callback):
    def on_train_batch_start(self, trainer, *_):
        seed(trainer.global_step)


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:You're resuming from a checkpoint that ended")
@pytest.mark.parametrize("step", [3, 47, 73])
def test_the_default_fit_resumes_exactly_in_the_middle_of_an_epoch(step, float64):
    """Lightning stores neither the loader's place nor the random state, so the step draws its own rows."""

    class Draws(Net):
        def training_step(self, batch, batch_idx):
            return self.loss(examples(120, 1)[torch.randint(120, (6,))])

    def fit(**options):
        saving, online = ModelCheckpoint(".", "{step}", save_top_k=-1, every_n_train_steps=1), Online(max_cost=3)
        model, _ = case.fit(online, Reseeds(), saving, **options)
        return dict(model.state_dict()) | online.values, online.result

    case = noisy(model=lambda: Draws(mlp(BATCH_NORM(), nn.Dropout(0.1))), optimizer=partial(optim.Adam, lr=3.0))
    case.options |= {"enable_checkpointing": True, "max_steps": 100}
    expected, result = fit()
    assert result.settings["lr"] < 1
    assert (
        step != 73 or torch.load(f"step={step}.ckpt")["callbacks"]["DrMAD"]["ranks"][0]["online"]["average"]["is_shown"]
    )
    assert relative_error(fit(ckpt_path=f"step={step}.ckpt", **WITHOUT_CODE)[0], expected) == 0


def test_a_fit_that_stopped_early_carries_on_from_its_raw_weights_and_a_finished_one_keeps_no_copy(float64):
    class Stops(Callback):
        def on_train_epoch_end(self, trainer, _):
            trainer.should_stop = trainer.global_step == 60

    case = noisy(optimizer=partial(optim.Adam, lr=0.3))
    case.data = lambda: (train_loader(120, shuffle=False), DataLoader(examples(96, 2), 12))
    expected, finished = case.fit(only_averaging())
    case.fit(online := only_averaging(), Stops())[1].save_checkpoint("stopped.ckpt")
    assert online.result.history[-1]["averaged"]
    found, _ = case.fit(only_averaging(), ckpt_path="stopped.ckpt", **WITHOUT_CODE)
    assert relative_error(found.state_dict(), expected.state_dict()) == 0
    finished.save_checkpoint("finished.ckpt")
    assert "average" not in torch.load("finished.ckpt")["callbacks"]["DrMAD"]["ranks"][0]


def test_training_goes_on_from_weights_that_a_validation_hook_has_set():
    class Prunes(Callback):
        def on_validation_end(self, trainer, pl_module):
            if trainer.global_step == 60:
                pl_module.net[0].weight.data.zero_()

        def on_train_batch_start(self, trainer, pl_module, *_):
            sizes[trainer.global_step] = float(pl_module.net[0].weight.detach().norm())

    sizes = {}
    noisy().fit(only_averaging(), Prunes())
    assert sizes[60] == 0 < sizes[59]


class AveragesEverything(Net):
    def __init__(self, **options):
        super().__init__(**options)
        self.means = [p.detach().clone() for p in self.parameters()]

    def on_train_batch_end(self, *_):
        torch._foreach_lerp_(self.means, [p.data for p in self.parameters()], 0.3)

    def on_validation_start(self):
        for parameter, mean in zip(self.parameters(), self.means):
            held = parameter.data.clone()
            parameter.data.copy_(mean)
            mean.copy_(held)

    on_validation_end = on_validation_start


@pytest.mark.parametrize(
    ("model", "callback"),
    [
        (AveragesEverything, Callback),
        (Net, lambda: needs("EMAWeightAveraging")(decay=0.8)),
        (Net, lambda: StochasticWeightAveraging(0.1, 2)),
    ],
    ids=["hooks", "ema", "swa"],
)
def test_it_stands_aside_for_the_users_own_average(model, callback):
    case = noisy(model=model, max_steps=-1, max_epochs=4)
    found, expected = case.fit(only_averaging(), callback()), case.fit(callback())
    assert relative_error(found[0].state_dict(), expected[0].state_dict()) == 0
    assert found[1].callback_metrics == expected[1].callback_metrics


def test_with_too_little_validation_data_the_fit_is_the_plain_one():
    case = noisy(partial(nn.Dropout, 0.2))
    case.data = lambda: (train_loader(120), DataLoader(examples(8, 2), 4))
    with pytest.warns(DrMADWarning, match="about 8 examples, which is too little to judge by"):
        model, _ = case.fit(online := Online())
    assert relative_error(model.state_dict(), case.fit()[0].state_dict()) == 0
    assert online.result.settings == {"lr": 0.1, "dropout/net.1": 0.2}


def overfitting(number, full_batch=False):
    def wide():
        seed(number)
        return Net(nn.Sequential(nn.Linear(8, 128), nn.ReLU(), nn.Linear(128, 2)), partial(optim.Adam, lr=1e-3))

    def data():
        whole = DataLoader([examples(36, 1).tensors] * 3, None)  # so that the loader's place does not matter
        return whole if full_batch else train_loader(36, batch_size=12, shuffle=False), DataLoader(examples(200, 2), 25)

    return Case(wide, data, {"max_steps": 150, "limit_val_batches": 0})


def test_a_fit_that_a_raised_rate_overfits_ends_with_an_earlier_average():
    def loss(number, *callbacks):
        return overfitting(number).fit(*callbacks)[0].loss(examples(1000, 3).tensors).item()

    def over_plain(**options):
        return geometric_mean(loss(n, Online({"lr": LearningRate()}, **options)) / loss(n) for n in range(3))

    assert over_plain() < 1.05 < 1.15 < over_plain(average=False)
    overfitting(0).fit(online := Online({"lr": LearningRate()}))
    assert f"averaged weights from step {online.result.history[-1]['weights_from']}." in str(online.result)


def test_an_earlier_average_outlasts_a_stop_and_a_resumption(float64):
    class Stops(Callback):
        def on_train_epoch_end(self, trainer, _):
            trainer.should_stop = trainer.global_step == 120

    case = overfitting(0, full_batch=True)
    expected, _ = case.fit(Online({"lr": LearningRate()}), raw := Path())
    case.fit(online := Online({"lr": LearningRate()}), Stops())[1].save_checkpoint("stopped.ckpt")
    assert "weights_from" in online.result.history[-1]
    found, _ = case.fit(Online({"lr": LearningRate()}), path := Path(), ckpt_path="stopped.ckpt", **WITHOUT_CODE)
    assert torch.equal(path.states[-1], raw.states[-1])
    assert relative_error(found.state_dict(), expected.state_dict()) == 0
