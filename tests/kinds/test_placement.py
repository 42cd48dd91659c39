"""Values land on the weights, units and examples that they are meant for."""

import copy
from dataclasses import replace

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, default_collate

from lightning_drmad import (
    L2,
    DrMAD,
    DrMADError,
    DrMADWarning,
    Exact,
    ExampleWeights,
    Frozen,
    Implicit,
    Online,
    Shortcut,
    load_values,
    save_values,
)
from tests.support.cases import network
from tests.support.habits import STOPS, layer, training
from tests.support.models import (
    Case,
    Net,
    assert_matches_finite_differences,
    cosine,
    examples,
    flat,
    l2_by_hand,
    relative_error,
    seed,
    train_loader,
    val_loader,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(was still|hardly tuned)")
SAVING = {"enable_checkpointing": True}


def in_order():
    return train_loader(shuffle=False), val_loader()


def every_epoch():
    return ModelCheckpoint(".", "{epoch}", save_top_k=-1)


@pytest.mark.parametrize("callback", [Frozen, Online, DrMAD])
def test_a_default_penalty_leaves_an_untrained_backbone_alone_even_after_resuming(callback):
    case = replace(STOPS["backbone under no_grad"], data=in_order, options=SAVING)
    seed()
    first = case.model().net[0].state_dict()
    for options in ({}, {"ckpt_path": "epoch=0.ckpt"}):
        model, _ = case.fit(callback({"l2": L2(init=0.5)}), every_epoch(), **options)
        torch.testing.assert_close(model.net[0].state_dict(), first, rtol=0, atol=0)


def test_a_penalty_that_names_the_backbone_moves_it_and_is_followed(float64):
    case, drmad = STOPS["backbone under no_grad"], DrMAD({"l2": L2(init=0.05, params="*weight")}, reverse=Exact())
    case.fit(drmad)
    assert drmad.hypergradients["l2/net.0.layers.backbone.weight"].all()

    def objective(values):
        return case.validation_loss(case.plain_fit(l2_by_hand(values))[0])

    assert_matches_finite_differences(objective, drmad.values, drmad.hypergradients, 1e-6)


@pytest.mark.parametrize("callback", [DrMAD, Online])
def test_weights_behind_rounding_are_said_not_to_be_tuned(callback):
    with pytest.warns(DrMADWarning, match="l2/net.0.weight is exactly zero"):
        layer(lambda x: x + (x.round() - x).detach(), options={"max_steps": 30}).fit(callback({"l2": L2()}))


def test_a_step_that_cannot_be_followed_still_works_and_says_so():
    def step(self, batch, batch_idx):
        self.spread = torch.histc(batch[1], 4, 0, (loss := self.loss(batch)).detach())
        return loss

    found, expected = (DrMAD({"l2": L2()}, reverse=Exact()) for _ in range(2))
    with pytest.warns(DrMADWarning, match="taken as constants"):
        training(step).fit(found)
    Case().fit(expected)
    assert relative_error(found.hypergradients, expected.hypergradients) < 1e-6


def towards_first(values):
    seed()
    first = dict(Net().named_parameters())
    return lambda model: sum(
        0.5 * (theta.exp() * (model.get_parameter(key[3:]) - first[key[3:]].detach()).square()).sum()
        for key, theta in values.items()
    )


def test_a_pull_towards_the_first_weights(float64):
    case, declared = Case(data=in_order, options=SAVING), {"l2": L2(init=0.5, towards="first")}
    exact, resumed = (DrMAD(declared, reverse=Exact()) for _ in range(2))
    model, _ = case.fit(exact, every_epoch())
    torch.testing.assert_close(model.state_dict(), case.plain_fit(towards_first(exact.values))[0].state_dict())

    def objective(values):
        return case.validation_loss(case.plain_fit(towards_first(values))[0])

    assert_matches_finite_differences(objective, exact.values, exact.hypergradients, 1e-6)
    case.fit(resumed, every_epoch(), ckpt_path="epoch=0.ckpt")
    assert relative_error(resumed.hypergradients, exact.hypergradients) < 1e-10
    for reverse in (Shortcut, Implicit):
        case.fit(other := DrMAD(declared, reverse=reverse()))
        assert cosine(other.hypergradients, exact.hypergradients) > 0.7


class Transposed(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        like = nn.Linear(inputs, outputs)
        self.weight, self.bias = nn.Parameter(like.weight.detach().T.clone()), like.bias

    def forward(self, x):
        return torch.addmm(self.bias, x, self.weight)


class Upright(nn.Linear):
    pass


class NeedsAGraph(Transposed):
    def forward(self, x, links):
        return links @ super().forward(x)


def dense(kind):
    return network(lambda: nn.Sequential(kind(8, 6), nn.Tanh(), kind(6, 6), nn.Tanh(), kind(6, 2)))


@pytest.mark.parametrize("per", ["neuron", "output"])
@pytest.mark.parametrize("kind", [Transposed, Upright])
def test_a_neuron_is_an_input_however_the_matrix_is_stored(kind, per, float64):
    found, expected = (DrMAD({"l2": L2(per=per)}, reverse=Exact()) for _ in range(2))
    dense(kind).fit(found)
    dense(nn.Linear).fit(expected)
    assert relative_error(found.hypergradients, expected.hypergradients) < 1e-10


def test_a_layer_that_cannot_be_tried_alone_is_known_by_its_bias():
    class Graph(Net):
        def loss(self, batch):
            return (self.net(batch[0], torch.eye(len(batch[0]))) - batch[1]).square().mean()

    Case(lambda: Graph(NeedsAGraph(8, 2))).fit(frozen := Frozen({"l2": L2()}))
    assert frozen.values["l2/net.weight"].shape == (8,)


def test_values_of_version_1_stay_on_the_axis_that_they_were_tuned_on():
    old = {f"l2/net.{n}.weight": torch.linspace(-4, 0, size) for n, size in ((0, 6), (2, 6), (4, 2))}
    torch.save({"format": "lightning-drmad values", "version": 1, "values": old}, "old.pt")
    frozen = Frozen({"l2": L2()}, values=load_values("old.pt"))
    save_values(frozen.values, "again.pt")
    expected, _ = dense(Transposed).plain_fit(l2_by_hand(old))
    for callback in (frozen, DrMAD({"l2": L2()}, values=load_values("again.pt"))):
        torch.testing.assert_close(dense(Transposed).fit(callback)[0].state_dict(), expected.state_dict())


def errors(self, batch):
    return (self.net(batch[0][:, :8]) - batch[1]).square().mean(1)


def weighing(step=lambda self, batch: errors(self, batch) * self.hyper["w"], **loader):
    def data():
        return DataLoader(examples(24, 1), 6, shuffle=True, **loader), val_loader()

    return training(lambda self, batch, _: step(self, batch).mean(), case={"data": data, "options": {"max_steps": 20}})


def sorts(rows):
    return default_collate(sorted(rows, key=lambda row: float(row[0][3])))


def sorts_in_place_and_pads(rows):
    rows.sort(key=lambda row: float(row[1][0]))
    x, y = default_collate(rows)
    return nn.functional.pad(x, (0, len(rows))), y


@pytest.mark.parametrize("callback", [Online, DrMAD])
@pytest.mark.parametrize(
    "loader",
    [
        {"collate_fn": sorts},
        {"collate_fn": sorts_in_place_and_pads},
        {"collate_fn": sorts, "num_workers": 1},
        {"collate_fn": lambda rows: default_collate(rows[::-1])},
    ],
)
def test_example_weights_follow_a_collate_function_that_reorders(loader, callback, float64):
    found, expected = (callback({"w": ExampleWeights()}, values={"w": torch.linspace(-2, 2, 24)}) for _ in range(2))
    weighing(**loader).fit(found)
    weighing().fit(expected)
    torch.testing.assert_close(*(getattr(each, "hypergradients", each.values) for each in (found, expected)))


def sorted_in_the_step(self, batch, *, weights_too=False):
    order = batch[0][:, 3].argsort()
    return errors(self, [part[order] for part in batch]) * (self.hyper["w"][order] if weights_too else self.hyper["w"])


def hides_its_order(rows):
    return [part - part.mean(0) for part in sorts(rows)]


@pytest.mark.parametrize("callback", [Online, DrMAD])
@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (weighing(lambda self, batch: errors(self, batch)[:, None] * self.hyper["w"]), r"whole batch.*shape \(6,\)"),
        (weighing(lambda self, batch: errors(self, batch).mean() * self.hyper["w"]), "whole batch"),
        (weighing(sorted_in_the_step), "do not follow their examples"),
        (weighing(collate_fn=hides_its_order), "collate function reorders"),
    ],
)
def test_example_weights_that_would_land_elsewhere_are_refused(case, cause, callback):
    with pytest.raises(DrMADError, match=cause):
        case.fit(callback({"w": ExampleWeights()}))


def test_indexing_the_weights_as_the_batch_is_the_remedy(float64):
    found, expected = (DrMAD({"w": ExampleWeights()}, values={"w": torch.linspace(-2, 2, 24)}) for _ in range(2))
    weighing(lambda self, batch: sorted_in_the_step(self, batch, weights_too=True)).fit(found)
    weighing().fit(expected)
    torch.testing.assert_close(found.hypergradients, expected.hypergradients)


def test_a_deep_copy_reports_to_its_original():
    original, expected = (DrMAD({"l2": L2()}) for _ in range(2))
    Case().fit(copy.deepcopy(copy.deepcopy(original)))
    Case().fit(expected)
    torch.testing.assert_close(original.hypergradients, expected.hypergradients)
    torch.testing.assert_close(original.values, expected.values)

    Case(options={"max_steps": 3}).fit(copy.deepcopy(expected))  # an experiment of its own
    torch.testing.assert_close(expected.hypergradients, original.hypergradients)

    online = Online({"l2": L2()})
    Case().fit(twin := copy.deepcopy(online))
    assert online.result.history == twin.result.history
    assert flat(online.values).equal(flat(twin.values))
