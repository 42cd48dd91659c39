"""`Attribute`, `DropoutRate` and `WeightDecay`: what they apply, their derivatives, and their errors."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn, optim
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from lightning_drmad import (
    Attribute,
    DrMAD,
    DrMADError,
    DrMADWarning,
    DropoutRate,
    Exact,
    Frozen,
    Implicit,
    Online,
    Shortcut,
    WeightDecay,
)
from lightning_drmad.kinds.kind import Layout
from tests.support.models import Case, Net, flat, mlp, seed, train_loader, val_loader


class Numbers(Net):
    """Reads a number from each kind of place, in each way that autograd cannot follow."""

    def __init__(self, net=None, weight=0.3, noise=0.2, delta=0.8, offset=0.0, **options):
        super().__init__(net, **options)
        self.hparams.weight, self.noises = weight, [noise]
        self.criterion = nn.HuberLoss(delta=delta)
        self.register_buffer("offset", torch.tensor(offset))

    def training_step(self, batch, batch_idx):
        x, y = batch
        noise = math.sqrt(self.noises[0]) * torch.tensor(np.random.randn(*x.shape), dtype=x.dtype)
        output = self.net(x + noise)
        return self.criterion(output, y + self.offset) + self.hparams.weight * output.square().mean()


PATHS = {"weight": "hparams.weight", "noise": "noises.0", "delta": "criterion.delta", "offset": "offset"}
STARTS = {"weight": 0.3, "noise": 0.2, "delta": 0.8, "offset": 0.0}


def attributes():
    return {name: Attribute(path) for name, path in PATHS.items()}


def shifted(case, name, start, step):
    return case(**{name: start * math.exp(step) if start else step})


def by_plain_fits(case_at, step=1e-6):
    """The derivative of the validation loss by the argument of `case_at`, from two fits with no callback."""
    up, down = (case.validation_loss(case.fit()[0]) for case in (case_at(step), case_at(-step)))
    return (up - down) / (2 * step)


@pytest.mark.parametrize(
    ("middle", "optimizer"),
    [(tuple, partial(optim.SGD, lr=0.1, momentum=0.5)), (lambda: [nn.BatchNorm1d(6)], partial(optim.Adam, lr=0.02))],
    ids=["SGD", "Adam and BatchNorm"],
)
def test_exact_agrees_with_plain_fits_for_attributes(middle, optimizer, float64):
    def case(**numbers):
        return Case(lambda: Numbers(mlp(*middle()), optimizer=partial(optimizer, **eps), **numbers))

    eps = (
        {"eps": 1e-3} if optimizer.func is optim.Adam else {}
    )  # a bias before BatchNorm has only rounding for a gradient
    case().fit(drmad := DrMAD(attributes(), reverse=Exact()))
    for name, start in STARTS.items():
        expected = by_plain_fits(partial(shifted, case, name, start))
        assert float(drmad.hypergradients[name]) == pytest.approx(expected, rel=1e-4), name


def with_decay(optimizer, decay, steps=11, **settings):
    def build(parameters):
        first, *rest = parameters
        return optimizer(
            [{"params": rest, "weight_decay": decay}, {"params": [first], "weight_decay": 0.0}], **settings
        )

    return Case(partial(Net, optimizer=build), options={"max_steps": steps})


DECAYING = {
    "SGD": partial(with_decay, optim.SGD, lr=0.05, momentum=0.5),
    "Adam": partial(with_decay, optim.Adam, lr=0.02),
    "AdamW": partial(with_decay, optim.AdamW, lr=0.02),
    "RMSprop": partial(with_decay, optim.RMSprop, lr=0.005),
}


@pytest.mark.parametrize("name", DECAYING)
def test_exact_agrees_with_plain_fits_for_weight_decay(name, float64):
    drmad = DrMAD({"decay": WeightDecay()}, reverse=Exact(), values={"decay": torch.tensor(math.log(2))})
    model, _ = DECAYING[name](0.1).fit(drmad)
    torch.testing.assert_close(model.state_dict(), DECAYING[name](0.2).fit()[0].state_dict())
    expected = by_plain_fits(lambda h: DECAYING[name](0.2 * math.exp(h)))
    assert float(drmad.hypergradients["decay"]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("reverse", [Shortcut(reverse_steps=40), Implicit(iterations=30)], ids=["Shortcut", "Implicit"])
def test_the_approximate_methods_come_close_for_both(reverse, float64):
    def case(decay=0.3, weight=1.0):
        optimizer = partial(optim.SGD, lr=0.1, weight_decay=decay)
        data = lambda: (train_loader(batch_size=24), val_loader())  # noqa: E731
        return Case(lambda: Numbers(nn.Linear(8, 2), weight, 0.0, optimizer=optimizer), data, {"max_steps": 80})

    case().fit(drmad := DrMAD({"decay": WeightDecay(), "weight": Attribute("hparams.weight")}, reverse=reverse))
    for name, start in (("decay", 0.3), ("weight", 1.0)):
        expected = by_plain_fits(partial(shifted, case, name, start))
        assert float(drmad.hypergradients[name]) == pytest.approx(expected, rel=0.25), name


def test_tuned_numbers_act_in_training_steps_alone():
    class Watched(Numbers):
        def validation_step(self, batch, batch_idx):
            seen.add((self.hparams.weight, self.net[1].p))
            super().validation_step(batch, batch_idx)

    seen, declared = set(), {"weight": Attribute("hparams.weight"), "dropout": DropoutRate()}
    values = {"weight": torch.tensor(math.log(2.0)), "dropout/net.1": torch.tensor(0.0)}
    tuned, _ = Case(lambda: Watched(mlp(nn.Dropout(0.1)))).fit(Frozen(declared, values=values))
    by_hand, _ = Case(lambda: Numbers(mlp(nn.Dropout(0.5)), weight=2.0)).fit()
    torch.testing.assert_close(tuned.state_dict(), by_hand.state_dict())
    assert seen == {(0.3, 0.1)} == {(tuned.hparams.weight, tuned.net[1].p)}


def test_a_checkpointed_block_is_recomputed_with_the_tuned_numbers():
    class Recomputes(Net):
        def __init__(self, rate=0.1, gain=1.0):
            super().__init__(mlp(nn.Dropout(rate)))
            self.gain = gain

        def loss(self, batch):
            output = checkpoint(lambda x: self.net(x * self.gain), batch[0], use_reentrant=False)
            return F.mse_loss(output, batch[1])

    values = {"gain": torch.tensor(math.log(2.0)), "dropout/net.1": torch.tensor(0.0)}
    tuned, _ = Case(Recomputes).fit(Frozen({"gain": Attribute("gain"), "dropout": DropoutRate()}, values=values))
    torch.testing.assert_close(tuned.state_dict(), Case(partial(Recomputes, 0.5, 2.0)).fit()[0].state_dict())


def test_untuned_numbers_leave_the_fit_as_it_was_bit_for_bit():
    case = Case(lambda: Numbers(mlp(nn.Dropout(0.1)), optimizer=partial(optim.AdamW, lr=0.01)))
    declared = attributes() | {"dropout": DropoutRate(), "decay": WeightDecay()}
    assert torch.equal(flat(case.fit(Frozen(declared))[0].state_dict()), flat(case.fit()[0].state_dict()))


class Attention(nn.Module):
    """Keeps its rate as Hugging Face's decoders do."""

    def __init__(self, rate):
        super().__init__()
        self.attention_dropout = rate

    def forward(self, x):
        return F.scaled_dot_product_attention(x, x, x, dropout_p=self.attention_dropout if self.training else 0.0)


class ReadsALayer(nn.Module):
    """Keeps its rate as Hugging Face's encoders do: in a layer that it never calls."""

    def __init__(self, rate):
        super().__init__()
        self.dropout = nn.Dropout(rate)

    def forward(self, x):
        return F.scaled_dot_product_attention(x, x, x, dropout_p=self.dropout.p if self.training else 0.0)


class SelfAttention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x)


DROPPING = {
    "plain": nn.Dropout,
    "in place": partial(nn.Dropout, inplace=True),
    "channels": nn.Dropout1d,
    "alpha": nn.AlphaDropout,
    "attention": lambda rate: SelfAttention(8, 2, rate, batch_first=True),
    "float attribute": Attention,
    "uncalled layer": ReadsALayer,
    "LSTM": lambda rate: nn.LSTM(8, 8, 2, dropout=rate, batch_first=True),
    "GRU": lambda rate: nn.GRU(8, 8, 2, dropout=rate, batch_first=True),
}


NOT_LINEAR_IN_THE_MASK = {"alpha": 0.5, "LSTM": 0.15, "GRU": 0.15}


@pytest.mark.parametrize("name", DROPPING)
def test_the_derivative_by_a_rate_of_dropout_is_that_of_its_mean_effect(name):
    def built(theta):
        seed()
        return nn.Sequential(DROPPING[name](1 / (1 + math.exp(-theta))))

    def output(net):
        seed(1)
        found = net(x.clone())
        return found[0] if isinstance(found, tuple) else found

    x = torch.randn(3000, 4, 8, generator=torch.Generator().manual_seed(0))
    noiseless, net = output(built(-2).eval()).detach(), built(-2)
    kind = DropoutRate().bound_to(net)
    ((key, value),) = kind.initial_values("d", Layout(net)).items()
    with kind.applied("d", {key: value.requires_grad_()}, net):
        noisy = output(net)
    torch.testing.assert_close(noisy, output(built(-2)))
    up, down = (F.mse_loss(output(built(theta)), noiseless).item() for theta in (-1.8, -2.2))
    (derivative,) = torch.autograd.grad(F.mse_loss(noisy, noiseless), value)
    assert float(derivative) == pytest.approx((up - down) / 0.4, rel=NOT_LINEAR_IN_THE_MASK.get(name, 0.08))


def test_every_rate_of_a_transformer_layer_gets_a_hypergradient():
    def net():
        layer = nn.TransformerEncoderLayer(4, 2, 8, dropout=0.2, batch_first=True)
        return nn.Sequential(nn.Unflatten(1, (2, 4)), layer, nn.Flatten(), nn.Linear(8, 2))

    Case(lambda: Net(net()), options={"max_steps": 4}).fit(drmad := DrMAD({"d": DropoutRate()}))
    places = {"self_attn.dropout", "dropout", "dropout1", "dropout2"}
    assert {key for key, slope in drmad.hypergradients.items() if slope} == {f"d/net.1.{place}" for place in places}


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (lambda: Attribute("hparams.wieght"), "no 'hparams.wieght'. Did you mean 'hparams.weight'"),
        (lambda: Attribute("delta"), "Did you mean 'criterion.delta'"),
        (lambda: Attribute("noises.3"), "no 'noises.3'"),
        (lambda: Attribute("criterion.reduction"), "is 'mean'. Name a number"),
        (lambda: Attribute("net.0.bias"), "a trained parameter"),
        (lambda: Attribute("hparams.weight", bounds=(1, 2)), "0.3, outside the bounds"),
        (lambda: Attribute("a..b"), "takes a path"),
        (DropoutRate, "has no dropout"),
        (lambda: DropoutRate(init=1.0), "above 0 and below 1"),
        (WeightDecay, "weight_decay, which is zero"),
    ],
)
def test_a_declaration_that_cannot_act_is_an_error(kind, message):
    with pytest.raises(DrMADError, match=message):
        Case(Numbers).fit(Online({"x": kind()}))


def test_a_number_that_the_step_never_reads_is_reported():
    case = Case(lambda: Numbers(noise=0.0), options={"max_steps": 30})

    def unread(model):
        model.spare = 0.5

    with pytest.warns(DrMADWarning, match="never reads spare"):
        case.fit(online := Online({"x": Attribute("spare")}), prepare=unread)
    assert online.result.settings == {"x": 0.5}
    with pytest.raises(DrMADError, match="never reads spare"):
        case.fit(DrMAD({"x": Attribute("spare")}), prepare=unread, options={"max_steps": 3})


class AnnealsInAHook(Numbers):
    def on_train_epoch_start(self):
        self.hparams.weight = 0.1 * self.current_epoch


class AnnealsInTheStep(Numbers):
    def training_step(self, batch, batch_idx):
        self.hparams.weight = 0.01 * self.global_step
        return super().training_step(batch, batch_idx)


@pytest.mark.filterwarnings("ignore:No batch that was differentiated")
@pytest.mark.parametrize("model", [AnnealsInAHook, AnnealsInTheStep])
def test_a_number_that_is_overwritten_is_reported_and_left_to_its_schedule(model):
    case = Case(model, options={"max_steps": 22})
    with pytest.warns(DrMADWarning, match="overwrites hparams.weight"):
        tuned, _ = case.fit(Online({"x": Attribute("hparams.weight")}))
    assert torch.equal(flat(tuned.state_dict()), flat(case.fit()[0].state_dict()))
