"""`ExampleWeights` on a loss that is already averaged: the weights land on the right examples, or it is refused."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import DrMAD, DrMADError, Exact, ExampleWeights, Frozen, MetaTrainer, Online
from lightning_drmad.kinds.loss_weighting import Weighting
from tests.support.models import (
    Case,
    Net,
    assert_matches_finite_differences,
    examples,
    flat,
    loaders,
    mlp,
    relative_error,
    trainer,
    val_loader,
)

pytestmark = pytest.mark.usefixtures("float64")
ROWS = LENGTH = CLASSES = 4  # all alike, so that no axis can be told by its size
CLASS_WEIGHTS = torch.tensor([1.0, 2.0, 0.5, 3.0], dtype=torch.float64)


def tokens(count, number):
    generator = torch.Generator().manual_seed(number)
    labels = torch.randint(CLASSES, (count, LENGTH), generator=generator)
    labels[:, 2:][torch.rand(count, 2, generator=generator) < 0.4] = -100
    return TensorDataset(torch.randn(count, LENGTH, 8, generator=generator), labels)


def each_token(out, y):
    return F.cross_entropy(out.mT, y, reduction="none")


def token_mean(out, y):
    return each_token(out, y).sum(1) / (y >= 0).sum()


def first(out, y, **options):
    return F.cross_entropy(out[:, 0], y[:, 0], **options)


def sorted_by_length(out, y):
    order = (y >= 0).sum(1).argsort()
    return F.cross_entropy(out[order, 0], y.index_select(0, order)[:, 0])


def ctc(out, y, **options):
    lengths = torch.tensor([LENGTH] * ROWS), torch.tensor([1, 2, 2, 1])
    return F.ctc_loss(out.log_softmax(2).transpose(0, 1), y[:, :2] % 3 + 1, *lengths, **options)


#: Each loss as people write it, and each example's part in it. `out` has the shape (example, token, class).
LOSSES = {
    "torch's loss": (first, lambda out, y: first(out, y, reduction="none") / ROWS),
    "class weights and smoothing": (
        partial(first, weight=CLASS_WEIGHTS, label_smoothing=0.1),
        lambda o, y: (
            first(o, y, weight=CLASS_WEIGHTS, label_smoothing=0.1, reduction="none") / CLASS_WEIGHTS[y[:, 0]].sum()
        ),
    ),
    "a hand-written mean": (
        lambda out, y: (out[:, :, 0] - y.clamp(min=0)).square().mean(),
        lambda out, y: (out[:, :, 0] - y.clamp(min=0)).square().mean(1) / ROWS,
    ),
    "several heads": (
        lambda out, y: first(out, y) + 0.3 * nn.MSELoss(reduction="sum")(out[:, 1, 0], y[:, 1].double()),
        lambda out, y: first(out, y, reduction="none") / ROWS + 0.3 * (out[:, 1, 0] - y[:, 1]).square(),
    ),
    "flattened tokens": (lambda out, y: F.cross_entropy(out.view(-1, CLASSES), y.view(-1)), token_mean),
    "tokens on the last axis": (lambda out, y: F.cross_entropy(out.permute(0, 2, 1), y), token_mean),
    "time first": (lambda o, y: F.cross_entropy(o.transpose(0, 1).flatten(0, 1), y.T.reshape(-1)), token_mean),
    "tokens picked by a mask": (lambda out, y: F.cross_entropy(out[y >= 0], y[y >= 0]), token_mean),
    "a masked sum": (lambda out, y: (each_token(out, y) * (y >= 0)).sum() / (y >= 0).sum(), token_mean),
    "selected tokens": (lambda out, y: each_token(out, y).masked_select(y >= 0).mean(), token_mean),
    "stacked steps": (
        lambda o, y: torch.stack([step.square().sum(1) for step in o.unbind(1)]).mean(0).mean(),
        lambda out, y: out.square().sum(2).mean(1) / ROWS,
    ),
    "two views": (
        lambda out, y: F.cross_entropy(torch.cat([out[:, 0], out[:, 1]]), torch.cat([y[:, 0], y[:, 1]])),
        lambda out, y: each_token(out, y)[:, :2].mean(1) / ROWS,
    ),
    "picked by hand": (
        lambda out, y: -out[:, 0].log_softmax(1)[torch.arange(ROWS), y[:, 0]].mean(),
        lambda out, y: first(out, y, reduction="none") / ROWS,
    ),
    "sorted in the step": (sorted_by_length, lambda out, y: first(out, y, reduction="none") / ROWS),
    "a divergence": (
        lambda o, y: F.kl_div(o[:, 0].log_softmax(1), o[:, 1].softmax(1), reduction="batchmean"),
        lambda o, y: F.kl_div(o[:, 0].log_softmax(1), o[:, 1].softmax(1), reduction="none").sum(1) / ROWS,
    ),
    "a detached scale": (
        lambda out, y: first(out, y) / out.detach().square().mean(),
        lambda out, y: first(out, y, reduction="none") / ROWS / out.detach().square().mean(),
    ),
    "ctc": (ctc, lambda out, y: ctc(out, y, reduction="none") / torch.tensor([1, 2, 2, 1]) / ROWS),
}


@pytest.mark.parametrize("name", LOSSES)
def test_each_weight_multiplies_its_own_examples_part(name):
    (averaged, parts), (x, y), weights = LOSSES[name], tokens(ROWS, 0).tensors, torch.tensor([0.0, 0.4, 1.1, 2.5])
    layer = nn.Linear(8, CLASSES)
    with Weighting((x, y), weights, lambda: False):
        found = averaged(layer(x), y) + layer.weight.square().sum()
    torch.testing.assert_close(found, weights @ parts(layer(x), y) + layer.weight.square().sum())
    torch.testing.assert_close(parts(layer(x), y).sum(), averaged(layer(x), y))


class Tagger(Net):
    def __init__(self, loss_of, *middle):
        super().__init__(nn.Sequential(nn.Linear(8, 5), *middle, nn.Tanh(), nn.Linear(5, CLASSES)))
        self.loss_of = loss_of

    def training_step(self, batch, batch_idx):
        return self.loss_of(self, self.net(batch[0]), batch[1])

    def loss(self, batch):
        return each_token(self.net(batch[0]), batch[1]).mean()


def tagging(loss_of, *middle):
    def data():
        return DataLoader(tokens(12, 1), ROWS, shuffle=True), DataLoader(tokens(8, 2), ROWS)

    return Case(partial(Tagger, loss_of, *middle), data, {"max_steps": 7})


@pytest.mark.parametrize(
    "name", ["torch's loss", "a hand-written mean", "several heads", "flattened tokens", "a detached scale"]
)
def test_the_unedited_and_the_edited_step_give_the_same_hypergradient(name):
    (averaged, parts), start = LOSSES[name], {"rows": torch.linspace(-2, 1, 12)}
    unedited, edited = (DrMAD({"rows": ExampleWeights()}, reverse=Exact(), values=start) for _ in range(2))
    tagging(lambda self, out, y: averaged(out, y)).fit(unedited)
    tagging(lambda self, out, y: self.hyper["rows"] @ parts(out, y) / edited.values["rows"].sigmoid().mean()).fit(
        edited
    )
    assert relative_error(unedited.hypergradients, edited.hypergradients) < 1e-10


def numbered():
    return DataLoader(TensorDataset(*examples(24, 1).tensors, torch.arange(24)), 6, shuffle=True), val_loader()


class Numbered(Net):
    def __init__(self, weights=None):
        super().__init__()
        self.weights = weights

    def training_step(self, batch, batch_idx):
        if self.weights is None:
            return self.loss(batch[:2])
        return ((self.net(batch[0]) - batch[1]).square().mean(1) * self.weights[batch[2]]).mean()


def test_the_hypergradient_of_groups_agrees_with_finite_differences_of_plain_fits():
    groups = ["b"] * 4 + ["c"] * 14 + ["a"] * 6

    def loss(values):
        weights = values["x"].sigmoid()[[1] * 4 + [2] * 14 + [0] * 6]
        case = Case(partial(Numbered, weights / weights.mean()), numbered)
        return case.validation_loss(case.fit()[0])

    drmad = DrMAD({"x": ExampleWeights(groups=groups)}, reverse=Exact(), values={"x": torch.tensor([0.5, -1.0, 0.0])})
    Case(Numbered, numbered).fit(drmad)
    assert_matches_finite_differences(loss, drmad.values, drmad.hypergradients, 1e-6)


def test_low_weights_are_no_lower_rate():
    low = -4 + 1e-9 * torch.arange(24)
    weighted, _ = Case().fit(Frozen({"x": ExampleWeights()}, values={"x": low}))
    assert relative_error(weighted.state_dict(), Case().fit()[0].state_dict()) < 1e-7


def test_a_step_that_reads_its_weights_gets_them_as_they_are_and_only_once():
    class Reads(Net):
        def training_step(self, batch, batch_idx):
            return (self.hyper.get("x") * (self.net(batch[0]) - batch[1]).square().mean(1)).mean()

    start = torch.linspace(-2, 1, 24)
    found, _ = Case(Reads, numbered).fit(Frozen({"x": ExampleWeights()}, values={"x": start}))
    expected, _ = Case(partial(Numbered, start.sigmoid()), numbered).fit()
    assert relative_error(found.state_dict(), expected.state_dict()) < 1e-12


def mixup(out, y):
    return 0.7 * first(out, y) + 0.3 * first(out, y[[1, 2, 3, 0]])


COUPLED = {
    "cross_entropy in test_example_weights.py.*couples": lambda o, y: F.cross_entropy(o[:, 0] @ o[:, 1].T, y[:, 0]),
    "couples.*mixup": mixup,
    "has a term that is not a sum or mean": lambda out, y: first(out, y) + out.norm(),
    "found no sum or mean": lambda out, y: out.std(),
}


@pytest.mark.parametrize("callback", [Online, DrMAD])
@pytest.mark.parametrize("cause", COUPLED)
def test_a_loss_that_couples_examples_is_refused_by_name(cause, callback):
    with pytest.raises(DrMADError, match=cause):
        tagging(lambda self, out, y: COUPLED[cause](out, y)).fit(callback({"rows": ExampleWeights()}))


def test_batch_normalisation_and_dropout_are_accepted():
    Case(lambda: Net(mlp(nn.BatchNorm1d(6), nn.Dropout()))).fit(drmad := DrMAD({"rows": ExampleWeights()}))
    assert drmad.hypergradients["rows"].all()


def test_meta_trainer_marks_the_examples_that_no_fit_reached():
    tuner = MetaTrainer(partial(trainer, max_steps=3), DrMAD({"rows": ExampleWeights()}), 2, progress=False)
    table = tuner.fit(Net(), *loaders()).examples()
    assert table["scored"] == [True] * 18 + [False] * 6 and table["rank"][17:19] == [18, None]


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor, lambda x: __import__("pandas").Series(x, x[::-1])])
def test_groups_may_be_any_column(convert):
    groups = ExampleWeights(groups=convert([7, 3] * 11 + [5, 5]))
    Case().fit(drmad := DrMAD({"x": groups}))
    assert groups.members.tolist() == [2, 0] * 11 + [1, 1] and flat(drmad.hypergradients).shape == (3,)


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        (["a", "b"] * 5, "have 10 labels, but the training set has 24"),
        (["a", "b", None] * 8, "Example 2 has no label"),
        (np.array([1.0, np.nan] * 12), "Example 1 has no label"),
        (["a", 1] * 12, "all text or all numbers"),
        (["a"] * 24, "at least two"),
        ("source", "a list or column"),
    ],
)
def test_bad_groups_are_explained(groups, cause):
    with pytest.raises(DrMADError, match=cause):
        Case().fit(Online({"x": ExampleWeights(groups=groups)}))
