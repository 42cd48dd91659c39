"""On a device, results are the CPU's, and nothing is left there."""

import gc
from dataclasses import replace
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim
from torch.utils.data import DataLoader, Dataset

from lightning_drmad import (
    L1,
    L2,
    Attribute,
    DrMAD,
    Exact,
    ExampleWeights,
    Free,
    Frozen,
    Implicit,
    LearningRate,
    MetaTrainer,
    Online,
    PaperLine,
    Scale,
    Sharing,
    Shortcut,
    WeightDecay,
    compare_to_exact,
    write_report,
)
from tests.support.cases import CASES, OPTIMIZERS, training_on
from tests.support.habits import HABITS
from tests.support.models import (
    Case,
    Net,
    examples,
    loaders,
    mlp,
    relative_error,
    seed,
    train_loader,
    trainer,
    val_loader,
)

pytestmark = [
    pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning"),
    pytest.mark.filterwarnings("ignore:.*(was still|hardly tuned|PaperLine)"),
]
SHORT, ROUNDING = {"max_steps": 6}, 2e-3


class Everything(Net):
    def __init__(self):
        super().__init__(mlp(nn.BatchNorm1d(6, affine=False)), partial(optim.Adam, lr=0.01, eps=1e-4))

    def loss(self, batch):
        return (self.net(batch[0] * self.hyper["gain"]) - batch[1]).square().mean()

    def training_step(self, batch, batch_idx):
        return ((self.net(batch[0] * self.hyper["gain"]) - batch[1]).square().mean(1) * self.hyper["w"]).mean()

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.loss(batch))


def kinds(*, of_the_whole_fit=True):
    found = {"l2": L2(init=0.05, towards="first"), "l1": L1(), "gain": Free(torch.ones(8)), "w": ExampleWeights()}
    maps = {"scale": Scale(params="net.0.weight"), "sharing": Sharing(params="net.3.weight")}
    return found | (maps if of_the_whole_fit else {})


def assert_same_on_both(device, case, new_callback, pick=lambda callback: callback.hypergradients):
    found, expected = new_callback(), new_callback()
    model, _ = device.fit(case, found)
    plain, _ = case.fit(expected)
    assert relative_error(pick(found), pick(expected)) < ROUNDING
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("reverse", [Exact, Shortcut, partial(Shortcut, reverse_steps=4), Implicit, PaperLine])
def test_every_method_and_kind(reverse, either_device):
    declared = kinds() | ({"rate": LearningRate(knots=2)} if reverse is Exact else {})
    case = Case(Everything, options={"max_steps": 16} if reverse is PaperLine else SHORT)
    assert_same_on_both(either_device, case, lambda: DrMAD(declared, reverse=reverse()))


def test_online(either_device):
    case = Case(Everything, options={"max_steps": 12})
    assert_same_on_both(
        either_device, case, lambda: Online(kinds(of_the_whole_fit=False)), lambda online: online.values
    )


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("optimizer", [partial(torch.optim.AdamW, lr=1e-3), partial(torch.optim.SGD, lr=0.3)])
def test_the_rate_and_other_settings(optimizer, either_device):
    class Scaled(Net):
        share = 0.5

        def training_step(self, batch, batch_idx):
            return self.loss(batch) + self.share * self.net(batch[0]).square().mean()

    case = Case(partial(Scaled, optimizer=partial(optimizer, weight_decay=0.01)), options={"max_steps": 12})
    declared = {"lr": LearningRate(), "decay": WeightDecay(), "share": Attribute("share")}
    assert_same_on_both(either_device, case, lambda: Online(declared), lambda online: online.values)


@pytest.mark.parametrize(
    "name",
    [
        *("convolution", "iterable datasets", "clipping, adam, accumulated", "metrics and lists", "adagrad"),
        *("root mean square", "list of numbers", "focal weights", "backbone under no_grad", "nadam", "asgd"),
    ],
)
def test_set_ups(name, device):
    case = (CASES | HABITS)[name]
    case = replace(case, options=case.options | SHORT)
    assert_same_on_both(device, case, lambda: DrMAD({"l2": L2(init=0.05)}, reverse=Exact(), **case.drmad))


def test_a_measured_preconditioner(device):
    case = replace(HABITS["radam"], options=SHORT)
    assert_same_on_both(device, case, lambda: DrMAD({"l2": L2(init=0.05)}, reverse=Implicit(batches=1)))


def test_the_outer_loop_and_its_resumption(either_device):
    def tuned(new_trainer, steps, **settings):
        seed()
        tuner = MetaTrainer(lambda: new_trainer(**SHORT), DrMAD(kinds()), steps, progress=False, **settings)
        return tuner.fit(Everything(), *loaders(), val_loader(7))

    tuned(either_device.trainer, 0, state_path="state.pt")
    found, expected = tuned(either_device.trainer, 1, state_path="state.pt"), tuned(trainer, 1)
    for name in ("val_loss", "test_loss"):
        assert [e[name] for e in found.history] == pytest.approx([e[name] for e in expected.history], rel=ROUNDING)
    assert found.history[0]["peak_device_memory_mb"] > 0
    write_report(found, "report.html")
    assert "peak on the device" in open("report.html", encoding="utf-8").read()  # noqa: SIM115


@pytest.mark.parametrize(
    "new", [partial(DrMAD, reverse=Exact()), partial(DrMAD, reverse=Shortcut(reverse_steps=4)), Online]
)
def test_resuming_from_a_checkpoint(new, either_device):
    options = {"max_steps": 7, "enable_checkpointing": True}
    case, found = Case(Everything, training_on(lambda: train_loader(shuffle=False)), options), []
    for path in (None, "epoch=0.ckpt"):
        callback = new(kinds(of_the_whole_fit=new is not Online))
        either_device.fit(case, callback, ModelCheckpoint(".", "{epoch}", save_top_k=-1), ckpt_path=path)
        found.append(getattr(callback, "hypergradients", callback.values))
    assert relative_error(*found) < ROUNDING


def test_free_values_follow_the_model(device):
    frozen = Frozen({"gain": Free(torch.ones(8)), "w": ExampleWeights()})
    model, fitted = device.fit(Case(Everything, options=SHORT), frozen)
    on_the_cpu = float(model.eval().loss(val_loader().dataset.tensors).detach())
    assert fitted.test(model, val_loader(), verbose=False)[0]["test_loss"] == pytest.approx(on_the_cpu, rel=1e-4)
    assert model.hyper["gain"].device.type == "cpu"


def test_compare_to_exact_leaves_the_model_in_one_place(device):
    model = Net(mlp(nn.BatchNorm1d(6))).to(device.type)
    comparison = compare_to_exact(lambda: device.trainer(**SHORT), DrMAD({"l2": L2()}), model, *loaders())
    assert comparison.cosine > 0.99
    assert len({tensor.device for tensor in model.state_dict().values()}) == 1


def test_dropout_and_augmentation_replay_from_the_devices_generator(device):
    class Augments(Dataset):
        rows = examples(24, 1)

        def __len__(self):
            return 24

        def __getitem__(self, index):
            x, y = (part.to(device.type) for part in self.rows[index])
            return x + 0.3 * torch.randn_like(x), y

    case = Case(lambda: Net(mlp(nn.Dropout(0.3))), training_on(lambda: DataLoader(Augments(), 6)), SHORT)
    again, stored = (DrMAD({"l2": L2()}, reverse=Exact(), store_batches=flag) for flag in (False, True))
    device.fit(case, again)
    device.fit(case, stored)
    assert relative_error(again.hypergradients, stored.hypergradients) < ROUNDING


def test_every_fit_of_a_function_draws_the_same_dropout(device):
    def fit(callback):
        device.trainer(callback, **SHORT).fit(Net(mlp(nn.Dropout(0.3))), *loaders())

    tuner = MetaTrainer(None, DrMAD({"l2": L2(init=1e-3)}), 1, optimizer=partial(optim.SGD, lr=0), progress=False)
    assert len({entry["val_loss"] for entry in tuner.fit(fit).history}) == 1


def test_the_shortcuts_peak_is_bounded_and_nothing_stays(device):
    if device.type == "mps":
        pytest.skip("MPS keeps no peak")

    def model():
        return Net(nn.Sequential(nn.Linear(8, 2100), nn.Tanh(), nn.Linear(2100, 2100), nn.Linear(2100, 2)), adam)

    def measured(*callbacks):
        gc.collect()
        device.runtime.reset_peak_memory_stats()
        before = device.runtime.memory_allocated()
        kept = device.fit(Case(model, options={"max_steps": 4}), *callbacks)
        gc.collect()
        return device.runtime.max_memory_allocated() - before, device.runtime.memory_allocated() - before, kept

    adam = partial(OPTIMIZERS["adam"], lr=1e-5)
    plain_peak, plain_left, _ = measured()
    with pytest.warns(UserWarning, match="too large for Shortcut to replay"):
        peak, left, _ = measured(DrMAD({"l2": L2()}))
    assert 4 * 2100**2 * 4 < plain_peak < peak <= 2.5 * plain_peak
    assert left <= plain_left
