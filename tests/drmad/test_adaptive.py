"""`Shortcut` under adaptive optimizers, against `Exact`, which other tests hold to unrolled autograd."""

import warnings
from dataclasses import replace
from functools import partial

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim

from lightning_drmad import L2, DrMAD, DrMADWarning, Exact, MetaAdam, MetaTrainer, Scale, Shortcut
from lightning_drmad.drmad.reverse.adaptive import AdamWaypoints
from tests.support.fitting import tuned
from tests.support.models import (
    WITHOUT_CODE,
    Case,
    Net,
    loaders,
    mlp,
    relative_error,
    seed,
    train_loader,
    trainer,
    val_loader,
)

pytestmark = pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning")
ADAM = partial(optim.Adam, lr=1e-3)
PENALTY = L2(init=0.01)


@pytest.fixture
def early_strides(monkeypatch):
    monkeypatch.setattr(AdamWaypoints, "_LONGEST_REPLAY", 320)


def training(optimizer=ADAM, layers=list, steps=450, **options):
    options = {"max_steps": steps, "limit_val_batches": 0} | options
    return Case(lambda: Net(mlp(*layers()), optimizer), options=options)


def two_groups(parameters):
    first, *rest = parameters
    return optim.AdamW([{"params": [first], "lr": 2e-3}, {"params": rest, "betas": (0.8, 0.99)}], lr=1e-3)


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        pytest.param(training(), PENALTY, id="adam"),
        pytest.param(training(two_groups, gradient_clip_val=0.5), PENALTY, id="adamw, groups and clipping"),
        pytest.param(training(partial(ADAM, weight_decay=0.01, amsgrad=True)), Scale(), id="decay, amsgrad and scales"),
        pytest.param(training(layers=lambda: [nn.BatchNorm1d(6)]), PENALTY, id="batch norm"),
    ],
)
@pytest.mark.slow
def test_strides_follow_adams_second_moment(case, kind, early_strides):
    warnings.filterwarnings("ignore", ".*follows that only roughly")
    found, expected = tuned(case, Shortcut(), {"values": kind}), tuned(case, Exact(), {"values": kind})
    assert found.diagnostics.reverse_steps == 320
    assert relative_error(found.hypergradients, expected.hypergradients) < 0.15


@pytest.mark.parametrize(("optimizer", "steps"), [(ADAM, 400), (partial(optim.RMSprop, lr=1e-3), 150)])
def test_a_short_run_is_replayed_with_its_dropout(optimizer, steps):
    case = training(optimizer, lambda: [nn.Dropout(0.2)], steps=steps)
    found, expected = (tuned(case, reverse, {"l2": PENALTY}).hypergradients for reverse in (Shortcut(), Exact()))
    assert relative_error(found, expected) < 1e-4


def test_steps_that_amplify_too_much_are_left_out_with_a_warning(early_strides):
    case = training(partial(optim.Adam, lr=0.03), lambda: [nn.Linear(6, 30), nn.ReLU(), nn.Linear(30, 6), nn.ReLU()])
    with pytest.warns(DrMADWarning, match="leaves those steps out"):
        drmad = tuned(case, Shortcut(), {"l2": PENALTY})
    assert drmad.diagnostics.reverse_steps < 320
    assert all(each.isfinite().all() and each.any() for each in drmad.hypergradients.values())


@pytest.mark.parametrize(("optimizer", "high"), [(optim.Adam, 0.02), (partial(optim.SGD, momentum=0.8), 0.05)])
@pytest.mark.slow
def test_strides_that_average_away_the_batches_noise_say_so(optimizer, high, early_strides):
    def error(rate):
        case = replace(
            training(partial(optimizer, lr=rate), steps=330), data=lambda: (train_loader(batch_size=2), val_loader())
        )
        return relative_error(*(tuned(case, each, {"l2": PENALTY}).hypergradients for each in (Shortcut(), Exact())))

    with pytest.warns(DrMADWarning, match="average that away"):
        assert error(high) > 0.2
    assert error(0.005) < 0.15


def test_an_opening_that_amplifies_the_strides_errors_says_so(early_strides):
    def wild_at_first(parameters):
        optimizer = ADAM(parameters)
        schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: 300 if step < 25 else 1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    with pytest.warns(DrMADWarning, match="follows that only roughly"):
        assert tuned(training(wild_at_first, steps=330), Shortcut(), {"l2": PENALTY}).diagnostics.adjoint_growth > 8


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_resumed_fit_keeps_its_second_moments(early_strides):
    case = replace(
        training(steps=340, enable_checkpointing=True, check_val_every_n_epoch=70, limit_val_batches=1),
        data=lambda: (train_loader(shuffle=False), val_loader()),
    )
    unbroken, resumed = (DrMAD({"l2": PENALTY}) for _ in range(2))
    case.fit(unbroken, ModelCheckpoint(".", "{epoch}", save_top_k=-1, every_n_epochs=70))
    case.fit(
        resumed,
        ModelCheckpoint(".", "{epoch}", save_top_k=-1, every_n_epochs=70),
        ckpt_path="epoch=69.ckpt",
        **WITHOUT_CODE,
    )
    assert relative_error(resumed.hypergradients, unbroken.hypergradients) < 1e-6


def test_a_run_that_cannot_be_replayed_says_so():
    class Tampers(Net):
        def on_before_optimizer_step(self, optimizer):
            if self.global_step == 10:
                self.net[0].weight.grad.neg_()

    with pytest.warns(DrMADWarning, match="could not be replayed"):
        tuned(
            Case(partial(Tampers, optimizer=partial(optim.Adam, lr=0.02)), options={"max_steps": 20}),
            Shortcut(),
            {"l2": PENALTY},
        )


@pytest.mark.parametrize(("optimizer", "reverse_steps"), [(None, 33), (MetaAdam, 330)])
def test_only_the_default_update_takes_the_steady_walk(optimizer, reverse_steps):
    factory = partial(trainer, max_steps=330, limit_val_batches=0)
    seed()
    result = MetaTrainer(factory, DrMAD({"l2": L2(init=1e-3)}), 0, optimizer=optimizer, progress=False).fit(
        Net(optimizer=ADAM), *loaders()
    )
    assert result.history[0]["reverse_steps"] == pytest.approx(reverse_steps, abs=1)


def test_a_long_run_with_one_preconditioner_says_so_unless_that_was_asked_for():
    case = training(partial(optim.Adagrad, lr=0.01), steps=330)
    with pytest.warns(DrMADWarning, match="last preconditioner for the whole run"):
        warned = tuned(case, Shortcut())
    assert relative_error(tuned(case, Shortcut(reverse_steps=100)).hypergradients, warned.hypergradients) == 0
