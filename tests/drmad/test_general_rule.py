"""Optimizers whose real step is differentiated. The table of cases checks the smooth ones by finite differences."""

import warnings
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim

from lightning_drmad import L2, DrMAD, DrMADWarning, Exact, Frozen, Implicit, LearningRate, Shortcut
from tests.support.cases import Apply, optimizing
from tests.support.fitting import tuned
from tests.support.habits import GENERAL_OPTIMIZERS
from tests.support.models import (
    Case,
    Net,
    assert_matches_finite_differences,
    cosine,
    flat,
    relative_error,
    train_loader,
    val_loader,
)
from tests.support.optimizers import Lion, OwnStep


def assert_exact(case, declared, tolerance=1e-6, step=1e-4):
    def objective(values):
        return case.validation_loss(case.fit(Frozen(declared, values=values))[0])

    drmad = tuned(case, Exact(), declared)
    assert_matches_finite_differences(objective, drmad.values, drmad.hypergradients, tolerance, step)


def test_every_optimizer_in_torch_is_in_a_test():
    covered = {getattr(build, "func", build).__name__ for build in GENERAL_OPTIMIZERS.values()}
    covered |= {"SGD", "Adam", "AdamW", "RMSprop", "Adagrad", "SparseAdam", "Muon", "Rprop", "LBFGS", "Optimizer"}
    assert {name for name in optim.__all__ if isinstance(getattr(optim, name), type)} <= covered


@pytest.mark.parametrize("name", ["nadam", "adadelta", "looking ahead", "trust ratio"])
def test_the_learning_rate_is_followed_through_the_step(name, float64):
    assert_exact(optimizing(GENERAL_OPTIMIZERS[name]), {"rate": LearningRate(knots=3)})


def test_sparse_adam(float64):
    def look_up(x, first, second):
        return first((x[:, 0].abs() * 4).long() % 9).tanh() * second((x[:, 1].abs() * 4).long() % 9)

    def model():
        tables = {name: nn.Embedding(9, 2, sparse=True) for name in ("first", "second")}
        return Net(Apply(look_up, **tables), lambda parameters: optim.SparseAdam(list(parameters), lr=0.05))

    assert_exact(Case(model), {"l2": L2(init=0.05, params="*first*")})


@pytest.mark.skipif(not hasattr(optim, "Muon"), reason="this torch has no Muon")
def test_muon_is_differentiated_as_if_it_did_not_round(float64, monkeypatch):
    case = optimizing(lambda parameters: optim.Muon([p for p in parameters if p.ndim == 2], lr=0.02))
    rounded = tuned(case, Exact()).hypergradients
    monkeypatch.setattr(torch.Tensor, "bfloat16", torch.Tensor.clone)
    assert_exact(case, {"l2": L2(init=0.05)}, 1e-5)
    assert cosine(rounded, tuned(case, Exact()).hypergradients) > 0.9


@pytest.mark.parametrize(("optimizer", "least"), [(Lion, 0.2), (optim.Rprop, 0)])  # Rprop's last steps are tiny
def test_a_sign_optimizers_true_hypergradient_is_zero_and_the_shortcut_sees_past_that(optimizer, least):
    case = optimizing(optimizer, options={"max_steps": 60})
    with pytest.warns(DrMADWarning, match="exactly zero.*Shortcut"):
        assert not flat(tuned(case, Exact()).hypergradients).any()

    def loss(strength):
        return case.validation_loss(case.fit(Frozen({"l2": L2(per="global", init=strength)}))[0])

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*exactly zero")
        slope = tuned(case, Shortcut(), {"l2": L2(per="global", init=0.5)}).hypergradients["l2"]
    assert least < slope / (loss(0.5 * 1.65) - loss(0.5 / 1.65)) < 5


@pytest.mark.parametrize("reverse", [Shortcut, Implicit])
def test_the_measured_response_stands_for_a_rule(reverse):
    found, expected = (
        tuned(optimizing(partial(kind, lr=0.02, momentum=0.8), options={"max_steps": 60}), reverse()).hypergradients
        for kind in (OwnStep, optim.SGD)
    )
    assert relative_error(found, expected) < 0.1


def test_a_resumed_fit_keeps_what_the_optimizer_held_beside_its_state(float64):
    def fit(**options):
        case = optimizing(GENERAL_OPTIMIZERS["looking ahead"], options={"enable_checkpointing": True})
        case.data, drmad = lambda: (train_loader(shuffle=False), val_loader()), DrMAD({"l2": L2()}, reverse=Exact())
        case.fit(drmad, ModelCheckpoint(".", "{epoch}", save_top_k=-1), **options)
        return drmad.hypergradients

    unbroken = fit()
    assert relative_error(fit(ckpt_path="epoch=0.ckpt"), unbroken) < 1e-10
