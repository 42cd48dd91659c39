"""Several optimizers, on one loss or on several, and optimizers of every kind."""

import inspect
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.optim.optimizer import register_optimizer_step_post_hook

from lightning_drmad import L2, DrMAD, DrMADError, Frozen, LearningRate, MetaTrainer, Online
from tests.support.models import WITHOUT_CODE, Case, Net, mlp, seed, train_loader, trainer
from tests.support.several import SLOW_ADAM, Gan, OneLoss, plenty

pytestmark = pytest.mark.filterwarnings("ignore:(The penalty .* was still|The fit had only)")
same = partial(torch.testing.assert_close, rtol=0, atol=0)
EPOCHS = {"max_steps": -1, "max_epochs": 8}


def test_values_act_as_they_do_under_one_optimizer():
    def alone():
        return Net(mlp(torch.nn.Dropout(0.1)), SLOW_ADAM)

    one, two = Case(alone, plenty, EPOCHS), Case(OneLoss, plenty, EPOCHS)
    one.fit(online := Online(max_cost=2))
    values = dict(online.values)
    expected, _ = one.fit(Frozen(values=values))
    same(two.fit(Frozen(values=values | {"lr/1": values["lr"]}))[0].state_dict(), expected.state_dict())


@pytest.mark.parametrize("warm_up", [0, 30])
def test_each_rate_is_tuned_and_reported_as_applied(warm_up):
    def note(optimizer, *_):
        if optimizer in fitted_by:
            peaks[fitted_by.index(optimizer)] = max(peaks[fitted_by.index(optimizer)], optimizer.param_groups[0]["lr"])

    class Noted(OneLoss):
        def on_train_start(self):
            fitted_by[:] = self.trainer.optimizers

    fitted_by, peaks = [], [0, 0]
    case = Case(partial(Noted, second=partial(torch.optim.SGD, lr=1e-3), warm_up=warm_up), plenty, EPOCHS)
    with register_optimizer_step_post_hook(note):
        tuned, _ = case.fit(online := Online(max_cost=3))
    settings, history = online.result.settings, online.result.history
    assert [settings["lr"], settings["lr/1"]] == pytest.approx(peaks) and settings["dropout/net.1"] != 0.1
    assert sum(entry["event"] == "update" for entry in history) > 4 and not any(entry["diverged"] for entry in history)
    assert history[-1]["training_steps"] == 160
    assert case.validation_loss(tuned) < 0.6 * case.validation_loss(case.fit()[0])


@pytest.mark.parametrize("critic_steps", [1, 2])
def test_a_gan_gets_its_rates_and_the_trials_leave_no_trace(critic_steps):
    case, online = Case(partial(Gan, critic_steps), plenty, EPOCHS), Online(monitor="val_distance", average=False)
    with pytest.warns(match=r"Online left 'dropout', 'l2' alone\. The optimizers follow different losses"):
        tuned, fitted = case.fit(online)
    assert online.result.settings["dropout/critic.2"] == 0.1 and online.result.history[-1]["moved"] == 2
    if "weights_from" not in online.result.history[-1]:
        same(case.fit(Frozen(values=online.values))[0].state_dict(), tuned.state_dict())
    assert fitted.callback_metrics["val_distance"] < 0.85 * case.fit()[1].callback_metrics["val_distance"]


def test_a_fit_resumes_exactly():
    case = Case(OneLoss, lambda: (train_loader(240, batch_size=12, shuffle=False), plenty()[1]), EPOCHS)
    declared = {"lr": LearningRate(), "l2": L2()}

    def no_dropout(model):
        model.net[1].p = 0.0

    saving = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    whole, _ = case.fit(
        Online(declared, max_cost=2), saving, prepare=no_dropout, options={"enable_checkpointing": True}
    )
    resumed, _ = case.fit(Online(declared, max_cost=2), prepare=no_dropout, ckpt_path="epoch=3.ckpt", **WITHOUT_CODE)
    same(resumed.state_dict(), whole.state_dict())


def test_a_budget_shifts_each_rate():
    seed()
    tuner = MetaTrainer(
        lambda: trainer(max_steps=-1, max_epochs=3), Online(monitor="val_distance"), fits=7, progress=False
    )
    result = tuner.fit(Gan(), *plenty())
    assert {entry["shift"][0] for entry in result.history[2:]} == {"dropout", "lr", "lr/1"}
    assert result.verdict == "better"


def test_steps_that_lightning_cannot_see_are_named():
    class Raw(OneLoss):
        def training_step(self, batch, batch_idx):
            self.manual_backward(self.loss(batch))
            for optimizer in self.trainer.optimizers:
                optimizer.step()

    with pytest.warns(match="which Lightning does not see"):
        Case(Raw, plenty, {"max_steps": -1, "max_epochs": 1}).fit(online := Online())
    assert online.result.settings["lr"] == 3e-4


def test_drmad_points_to_online():
    with pytest.raises(DrMADError, match=r"several optimizers\. Online tunes those"):
        Case(OneLoss).fit(DrMAD({"l2": L2()}))


@pytest.mark.parametrize("name", ["RMSprop", "Adagrad", "Adadelta", "Adamax", "NAdam", "RAdam", "ASGD", "Adafactor"])
def test_any_torch_optimizer_gets_a_rate(name):
    kind = getattr(torch.optim, name)
    low = inspect.signature(kind).parameters["lr"].default / 10
    case = Case(lambda: Net(optimizer=partial(kind, lr=low)), plenty, {"max_steps": 100})
    most = 0.95 if name == "RAdam" else 0.85  # its own warm-up lasts for the whole of so short a fit
    assert case.validation_loss(case.fit(Online())[0]) < most * case.validation_loss(case.fit()[0])
