from functools import partial

import pytest
import torch
from torch import nn
from torch.func import grad, hessian, jacrev
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMAD, DrMADError, ExampleWeights, Free, Implicit, LearningRate, Scale
from tests.kinds.test_kinds import Weighted
from tests.support import ridge
from tests.support.cases import CASES, OPTIMIZERS
from tests.support.models import Case, Net, examples, flat, relative_error, val_loader

THETA = torch.linspace(-3, 0, 8, dtype=torch.float64)
KINDS = {
    "l2": ({}, Net, lambda v: ridge.solution(v["l2/net.weight"].exp())),
    "example weights": (
        {"x": ExampleWeights()},
        Weighted,
        lambda v: ridge.solution(v["l2/net.weight"].exp(), v["x"].sigmoid()),
    ),
    "free": ({"x": Free(torch.ones(24))}, Weighted, lambda v: ridge.solution(v["l2/net.weight"].exp(), v["x"])),
    "scale": (
        {"x": Scale(init=0.9)},
        Net,
        lambda v: ridge.solution((v["l2/net.weight"] - 2 * v["x/net.weight"]).exp()),
    ),
}


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
def test_it_approaches_the_closed_form_of_ridge_regression_as_one_over_the_steps(name, float64):
    more, model, weights = KINDS[name]
    errors = []
    for steps in (300, 1500):
        drmad = DrMAD({"l2": L2()} | more, reverse=Implicit(), values={"l2/net.weight": THETA})
        ridge.ridge(8, steps, model).fit(drmad)
        expected = grad(lambda values: ridge.validation_loss(weights(values)))(drmad.values)
        errors.append(relative_error(drmad.hypergradients, expected))
    assert errors[1] < (0.02 if name == "scale" else 0.005)
    assert errors[0] / errors[1] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("optimizer", [partial(torch.optim.SGD, lr=0.004, momentum=0.5), OPTIMIZERS["adamw"]])
def test_it_solves_the_damped_system_of_a_batch_norm_network(optimizer, float64):
    def network():
        return nn.Sequential(nn.Linear(8, 3, False), nn.BatchNorm1d(3, affine=False, momentum=0.9), nn.Tanh())

    class Model(Net):
        def loss(self, batch):
            return (self.net(batch[0])[:, :2] - batch[1]).square().mean()

    case = Case(lambda: Model(network(), optimizer), lambda: (DataLoader(examples(24, 1), 24), val_loader()))
    drmad = DrMAD({"l2": L2(init=3.0)}, reverse=Implicit(iterations=100, batches=1))
    model, fitted = case.fit(drmad)
    weight, norm, (x, y) = model.net[0].weight.detach(), model.net[1], examples(24, 1).tensors

    def loss(w, inputs, targets, mean, variance):
        return (((inputs @ w.T - mean) / (variance + norm.eps).sqrt()).tanh()[:, :2] - targets).square().mean()

    def training(w, theta):
        return loss(w, x, y, (x @ w.T).mean(0), (x @ w.T).var(0, correction=0)) + (theta.exp() * w * w).sum() / 2

    def validation(w):  # the running statistics follow the weights
        mean, variance = ((f(x @ w.T, 0) - f(x @ weight.T, 0)) for f in (torch.mean, torch.var))
        return loss(w, *examples(14, 2).tensors, norm.running_mean + mean, norm.running_var + variance)

    state, theta = fitted.optimizers[0].state[model.net[0].weight], drmad.values["l2/net.0.weight"]
    if "exp_avg_sq" in state:
        damping = ((state["exp_avg_sq"] / (1 - 0.999**11)).sqrt() + 1e-8) * (1 / (11 * 0.02) + 0.3)
    else:
        damping = torch.full_like(weight, 0.5 / (11 * 0.004))
    system = hessian(training)(weight, theta).reshape(24, 24) + damping.flatten().diag()
    solved = torch.linalg.solve(system, grad(validation)(weight).flatten())
    expected = -solved @ jacrev(grad(training), 1)(weight, theta).reshape(24, 8)
    torch.testing.assert_close(flat(drmad.hypergradients), expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    "name",
    ["lazy modules", "transformer, dropout", "sparse embedding", "skipped batches, accumulated", "checkpointing"],
)
def test_it_runs_on_other_models_and_leaves_their_weights(name):
    implicit, shortcut = DrMAD({"l2": L2()}, reverse=Implicit()), DrMAD({"l2": L2()})
    found, expected = (CASES[name].fit(drmad)[0].state_dict() for drmad in (implicit, shortcut))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert 0.1 < flat(implicit.hypergradients).norm() / flat(shortcut.hypergradients).norm() < 10


def test_what_it_cannot_do_is_refused():
    with pytest.raises(DrMADError, match="LearningRate cannot be tuned by Implicit"):
        Case().fit(DrMAD({"rate": LearningRate()}, reverse=Implicit()))
    with pytest.raises(DrMADError, match="maximize"):
        CASES["sgd, maximize"].fit(DrMAD({"l2": L2()}, reverse=Implicit()))
    with pytest.raises(DrMADError, match="iterations must be"):
        Implicit(iterations=0)
