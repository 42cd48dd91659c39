"""`Online` trains exactly as a plain fit would with the same changing penalty written into its loss."""

import copy
import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import BaseFinetuning, StochasticWeightAveraging
from torch import nn, optim

from lightning_drmad import L2, Frozen, Online
from lightning_drmad.fit.injection import Observer
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.online import paired_comparison
from tests.autodiff.test_any_model import traces
from tests.drmad.test_refusals import Teacher, clamp_weights, moving_average, scale_gradient
from tests.support.cases import CASES, network, optimizing
from tests.support.habits import HABITS, with_methods
from tests.support.models import Case, Net, flat, l2_by_hand, mlp
from tests.support.optimizers import Lion, Wrapper
from tests.support.packages import needs, needs_compiled_modules, old_cases


class Thaws(BaseFinetuning):
    def freeze_before_training(self, pl_module):
        self.freeze(pl_module.net[0])

    def finetune_function(self, pl_module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(pl_module.net[0], optimizer, initial_denom_lr=1)


class Flickers(Callback):
    def on_train_epoch_start(self, trainer, pl_module):
        pl_module.net[0].requires_grad_(trainer.current_epoch % 2 == 1)


class SwapsInAnAverage(Net):
    def __init__(self):
        super().__init__()
        self.average = nn.Parameter(self.net[0].weight.detach().clone(), requires_grad=False)

    def on_train_batch_end(self, *_):
        self.average.data.lerp_(self.net[0].weight.data, 0.3)

    def on_validation_start(self):
        held = self.average.data.clone()
        self.average.data.copy_(self.net[0].weight.data)
        self.net[0].weight.data.copy_(held)

    on_validation_end = on_validation_start


class MovesItsTeacher(Net):
    def __init__(self):
        super().__init__()
        self.teacher = mlp().requires_grad_(False)

    def training_step(self, batch, batch_idx):
        for slow, fast in zip(self.teacher.parameters(), self.net.parameters()):
            slow.data = slow.data.lerp(fast.data, 0.1)
        return self.loss(batch) + nn.functional.mse_loss(self.net(batch[0]), self.teacher(batch[0]))


def trainable_only(parameters):
    return optim.SGD([p for p in parameters if p.requires_grad], lr=0.05)


LONGER = {"max_steps": 20}
ONLY_ONLINE = {
    "lion": optimizing(Lion),
    "wrapped optimizer": optimizing(Wrapper),
    "rprop": optimizing(optim.Rprop),
    "lbfgs": optimizing(partial(optim.LBFGS, max_iter=3, line_search_fn="strong_wolfe")),
    "hook on gradients": with_methods(on_before_optimizer_step=lambda self, _: scale_gradient(self)),
    "hook on weights": with_methods(on_train_batch_end=clamp_weights),
    "state between steps": with_methods(training_step=moving_average),
    "spectral norm": network(lambda: mlp(nn.utils.spectral_norm(nn.Linear(6, 6)))),
    "teacher": Case(Teacher),
    "teacher that the step moves": Case(MovesItsTeacher, untrained=("teacher",)),
    "average swapped in by the model": Case(SwapsInAnAverage),
    "ema": Case(callbacks=lambda: [needs("EMAWeightAveraging")(decay=0.8)]),
    "swa": network(
        lambda: mlp(nn.BatchNorm1d(6)),
        options={"max_steps": -1, "max_epochs": 4},
        callbacks=lambda: [StochasticWeightAveraging(0.02, 2)],
    ),
    "staged unfreezing": optimizing(trainable_only, options=LONGER, callbacks=lambda: [Thaws()]),
    "frozen now and then": Case(options=LONGER, callbacks=lambda: [Flickers()]),
}
LOW = -3.0
#: Training does not lower the objective of the first three, and LBFGS sets its own rate.
KEEP_THEIR_RATE = ("sgd, maximize", "adam, maximize", "correlation", "lbfgs", "one step")
TOO_SHORT = ("one step", "early stopping")
EVERY = CASES | HABITS | ONLY_ONLINE | {"pytorch_lightning": old_cases.CASES["metrics and lists"]}


def tuned_fit(case):
    online, by_step = Online({"l2": L2(per="weight", init=0.05)}, average=False), {}

    class Notes(Callback):
        def on_before_optimizer_step(self, trainer, *_):
            by_step[trainer.global_step] = {key: value.clone() for key, value in online.values.items()}

    return online, by_step, case.fit(online, Notes())


def trainable(values, model):
    return {key: value for key, value in values.items() if model.get_parameter(key.partition("/")[2]).requires_grad}


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in HABITS)) for name in EVERY])
def test_its_own_evaluations_leave_no_trace(name, float64):
    if name == "compiled model":
        needs_compiled_modules()
    online, by_step, fitted = tuned_fit(EVERY[name])
    state, rest = traces(*fitted)
    plain = EVERY[name].plain_fit(lambda m: EVERY[name].l2_by_hand(trainable(by_step.get(m.global_step, {}), m))(m))
    expected_state, expected_rest = traces(*plain)
    torch.testing.assert_close(state, expected_state, rtol=1e-7, atol=1e-9)
    assert rest == expected_rest
    assert not any(entry["diverged"] for entry in online.result.history)
    assert name in TOO_SHORT or (flat(online.values) - math.log(0.05)).abs().max() > 0.05


class Follows(Frozen):
    """Applies the values that another fit had at each step, and never pauses."""

    def __init__(self, declared, by_step):
        super().__init__(declared)
        self.by_step = by_step

    def _new_observer(self, feed, declared, resumed):
        by_step = self.by_step

        class Sets(Observer):
            effects = None

            def on_weights(self, weights):
                self.effects = weights.effects

            def before_loss(self, *_):
                self.follow("loss")

            def on_gradient(self, optimizer):
                self.follow("update")

            def follow(self, moment):
                for key, value in by_step.get((feed.fit.trainer.global_step, moment), {}).items():
                    if self.effects and key in self.effects.values:
                        self.effects.values[key].copy_(value)
                        self.effects.refresh()

        return Sets()


class Records(Online):
    """The default callback, started at too low a rate. It also keeps the values that each step had."""

    def __init__(self, rate):
        super().__init__(values=rate and {"lr": torch.tensor([rate])}, max_cost=20)
        self.by_step = {}

    def note(self, trainer, moment):
        self.by_step[trainer.global_step, moment] = {key: x.clone() for key, x in self.values.items()}

    def on_before_backward(self, trainer, *_):
        self.note(trainer, "loss")

    def on_before_optimizer_step(self, trainer, *_):
        self.note(trainer, "update")


class Weights(Callback):
    def on_train_batch_end(self, trainer, pl_module, *_):
        self.last = copy.deepcopy(pl_module.state_dict()), RandomState.now(), trainer.global_step


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("name", EVERY)
def test_the_default_callback_trains_bit_for_bit_as_a_fit_with_its_values_and_no_pause(name, monkeypatch):
    monkeypatch.setattr(paired_comparison, "_STANDARD_ERRORS", 0)  # 14 validation examples seldom make a gain clear
    if name == "compiled model":
        needs_compiled_modules()
    model, _ = EVERY[name].fit(online := Records(rate=None if "lbfgs" in name else LOW), found := Weights())
    kinds = {key: kind for key, kind in online.declarations(model).items() if key in online.result.kinds}
    EVERY[name].fit(Follows(kinds, online.by_step), expected := Weights())
    torch.testing.assert_close(found.last[0], expected.last[0], rtol=0, atol=0)
    assert found.last[1:] == expected.last[1:]
    events = [entry["event"] for entry in online.result.history if not entry["diverged"]]
    assert len(events) == len(online.result.history), online.result.history
    assert name in TOO_SHORT or events.count("update") > 1
    assert name in KEEP_THEIR_RATE or online.values["lr"] > LOW


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
def test_a_thawed_layer_is_tuned_and_its_values_serve_a_later_fit():
    case = replace(ONLY_ONLINE["staged unfreezing"], options={"max_steps": 40})
    online = Online({"l2": L2(init=0.05)})
    case.fit(online)
    assert (online.values["l2/net.0.weight"] - math.log(0.05)).abs().min() > 0.05
    found, _ = case.fit(Frozen({"l2": L2()}, values=online.values))
    expected, _ = case.plain_fit(lambda model: l2_by_hand(trainable(online.values, model))(model))
    torch.testing.assert_close(found.state_dict(), expected.state_dict())
