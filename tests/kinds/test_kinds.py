"""Each kind against unrolled autograd of the same thing written by hand."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from lightning_drmad import (
    L1,
    L2,
    DrMAD,
    DrMADError,
    DrMADMixin,
    Exact,
    ExampleWeights,
    Free,
    LearningRate,
    Scale,
    Sharing,
    Shortcut,
)
from lightning_drmad.kinds.kind import Layout
from tests.support.cases import OPTIMIZERS, Stream, tied
from tests.support.models import Case, Net, assert_matches_finite_differences, cosine, relative_error, val_loader
from tests.support.unrolled import by_parameter, l2, rule_like, unrolled


class Weighted(DrMADMixin, Net):
    def training_step(self, batch, batch_idx):
        return (self.hyper["x"] * (self.net(batch[0]) - batch[1]).square().mean(1)).mean()


def l1(z, values):
    return sum((theta.exp() * z[name].abs()).sum() for name, theta in by_parameter(values).items())


def mapped(apply):
    def weights(z, values):
        own = by_parameter({key: value for key, value in values.items() if key.startswith("x/")})
        return z | {name: apply(value, z[name]) for name, value in own.items()}

    return weights


def on_z(z, values):
    return l2(z, {key: value for key, value in values.items() if key.startswith("l2/")})


def schedule(t, values):
    shares = [np.interp(t / 10, [0, 0.5, 1], knot) for knot in np.eye(3)]
    return (torch.tensor(shares) @ values["x"]).exp()


KINDS = {
    "l1": ({"x": L1(init=0.02)}, {"penalty": l1}),
    "l2 by output": (
        {"x": L2(per="output", init=0.05)},
        {"penalty": lambda z, values: l2(z, {key: value[:, None] for key, value in values.items()})},
    ),
    "l2 by layer": ({"x": L2(per="layer", init=0.05)}, {"penalty": l2}),
    "l2 on biases": ({"x": L2(params="*.bias", init=0.05)}, {"penalty": l2}),
    "l2, global": (
        {"x": L2(per="global", init=0.05)},
        {"penalty": lambda z, values: l2(z, {f"x/net.{layer}.weight": values["x"] for layer in (0, 2)})},
    ),
    "scale": (
        {"x": Scale(init=1.2), "l2": L2(init=0.05)},
        {"weights": mapped(lambda t, z: z * t.exp()), "penalty": on_z},
    ),
    "sharing": ({"x": Sharing()}, {"weights": mapped(torch.matmul)}),
    "example weights": (
        {"x": ExampleWeights()},
        {"weigh": lambda losses, rows, v: (v["x"][rows].sigmoid() * losses).mean()},
    ),
    "free": ({"x": Free(torch.ones(6))}, {"weigh": lambda losses, rows, v: (v["x"] * losses).mean()}),
    "learning rate": ({"x": LearningRate(knots=3)}, {"rate": schedule}),
}


@pytest.mark.parametrize("optimizer", ["sgd, nesterov and decay", "adamw"])
@pytest.mark.parametrize("name", KINDS)
def test_it_matches_unrolled_autograd(name, optimizer, float64):
    declared, by_hand = KINDS[name]
    case = Case(partial(Weighted if "weigh" in by_hand else Net, optimizer=OPTIMIZERS[optimizer]))
    drmad = DrMAD(declared, reverse=Exact())
    case.fit(drmad)
    drmad.values = {key: value + 0.2 * torch.randn_like(value) for key, value in drmad.values.items()}
    model, _ = case.fit(drmad)

    expected, weights = unrolled(drmad.values, rule_like(OPTIMIZERS[optimizer]), **by_hand)
    assert relative_error(drmad.hypergradients, expected) < 1e-9
    assert relative_error(model.state_dict(), weights) < 1e-10
    if name != "learning rate":
        shortcut = DrMAD(declared, reverse=Shortcut(), values=drmad.values)
        case.fit(shortcut)
        if optimizer.startswith("sgd"):
            assert relative_error(shortcut.hypergradients, expected) < 1e-9
        else:
            assert cosine(shortcut.hypergradients, expected) > 0.2


class Noisy(DrMADMixin, Net):
    def configure_hyperparameters(self):
        return {"noise": Free(torch.tensor(0.1)), "gain": Free(1.0)}

    def loss(self, batch):
        noise = self.hyper["noise"] * torch.randn_like(batch[0]) if self.training else 0
        return nn.functional.mse_loss(self.hyper["gain"] * self.net(batch[0] + noise), batch[1])


def test_free_values_of_the_mixin_count_in_training_and_in_validation(float64):
    case, drmad = Case(Noisy), DrMAD(reverse=Exact())
    case.fit(drmad)

    def objective(values):
        return case.validation_loss(case.fit(prepare=lambda model: model.hyper.update(values))[0])

    assert_matches_finite_differences(objective, drmad.values, drmad.hypergradients, 1e-6)
    assert not any("noise" in name for name in Noisy().state_dict())


def test_example_weights_need_indices():
    with pytest.raises(DrMADError, match="map-style"):
        Case(Weighted, lambda: (DataLoader(Stream(24, 1, 0), 6), val_loader())).fit(DrMAD({"x": ExampleWeights()}))


@pytest.mark.parametrize(
    ("layer", "inputs", "outputs"),
    [
        (nn.Linear(4, 6), 4, 6),
        (nn.Conv1d(4, 6, 3), 4, 6),
        (nn.Conv1d(4, 6, 3, groups=2), 4, 6),
        (nn.Conv1d(4, 4, 3, groups=4), 4, 4),
        (nn.ConvTranspose1d(4, 6, 3), 4, 6),
        (nn.ConvTranspose1d(4, 6, 3, groups=2), 4, 6),
    ],
)
def test_a_neurons_value_covers_the_weights_that_it_feeds(layer, inputs, outputs):
    def weights_between(x_mask, y_mask):
        shape = (1, -1) if isinstance(layer, nn.Linear) else (1, -1, 1)
        x = torch.ones(1, inputs, *(() if isinstance(layer, nn.Linear) else (5,))) * x_mask.view(shape)
        return torch.autograd.grad((layer(x) * y_mask.view(shape)).sum(), layer.weight)[0] != 0

    for per, count in (("neuron", inputs), ("output", outputs)):
        kind = L2(per=per)
        assert kind.initial_values("l2", Layout(layer))["l2/weight"].shape == (count,)
        for one in torch.eye(count):
            masks = (one, torch.ones(outputs)) if per == "neuron" else (torch.ones(inputs), one)
            covered = kind.coefficient_function(layer, "weight")(one.log()).expand_as(layer.weight) > 0
            assert torch.equal(covered, weights_between(*masks))


def test_embeddings_have_a_value_for_each_row_and_tied_weights_count_once():
    assert L2().initial_values("l2", Layout(nn.Embedding(7, 3)))["l2/weight"].shape == (7,)
    assert list(L2().initial_values("l2", Layout(tied()))) == ["l2/0.weight", "l2/1.weight", "l2/5.weight"]
    assert list(L2(params="3.weight").initial_values("l2", Layout(tied()))) == ["l2/1.weight"]
