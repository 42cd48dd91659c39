import resource
import signal
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

from lightning_drmad import L2, DrMAD, DrMADError, DrMADWarning, Exact
from lightning_drmad.drmad.reverse import exact
from lightning_drmad.drmad.reverse.method import FitInfo
from tests.support.cases import CASES, OPTIMIZERS, optimizing
from tests.support.models import INPUTS, OUTPUTS, WITHOUT_CODE, Case, Net, mlp, relative_error, train_loader, val_loader
from tests.support.unrolled import l2, rule_like, unrolled


def hypergradients(case, reverse, *callbacks):
    drmad = DrMAD({"l2": L2(init=0.05)}, reverse=reverse)
    case.fit(drmad, *callbacks)
    return drmad


@pytest.mark.parametrize("name", [n for n in OPTIMIZERS if n.startswith(("sgd", "adam")) and "groups" not in n])
def test_it_matches_unrolled_autograd(name, float64):
    drmad = hypergradients(optimizing(OPTIMIZERS[name], options={"max_steps": 45}), Exact())
    expected, _ = unrolled(drmad.values, rule_like(OPTIMIZERS[name]), penalty=l2, steps=45)
    assert relative_error(drmad.hypergradients, expected) < 1e-9


def test_checkpoints_grow_with_the_square_root_of_the_steps():
    path = Exact().new_trajectory(FitInfo())
    for index in range(10_000):
        path.record(index, lambda state: None)
        assert len(path.kept) + path.interval <= 4 * (index + 4) ** 0.5


@pytest.mark.parametrize("budget", [0, 1500])
@pytest.mark.parametrize("name", ["adam", "batch norm, images", "clipping by norm"])
def test_spilling_changes_nothing_and_leaves_nothing(name, budget, tmp_path, monkeypatch):
    monkeypatch.setattr(exact, "_LARGEST_GRAPHS", 0)  # the budget also decides on graphs, which round otherwise

    class SeesTheFile(Callback):
        def on_train_batch_end(self, trainer, *_):
            self.file = trainer.callbacks[0]._injection.observer.recording.trajectory.store._file

    spy, case = SeesTheFile(), Case(CASES[name].model, options=CASES[name].options | {"max_steps": 30})
    spilled = hypergradients(case, Exact(memory_budget=budget, spill_dir=tmp_path / "spill"), spy)
    assert relative_error(spilled.hypergradients, hypergradients(case, Exact()).hypergradients) == 0
    assert spy.file is not None
    assert list((tmp_path / "spill").iterdir()) == []


def test_a_full_spill_disk_is_named():
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    big = Case(lambda: Net(mlp(torch.nn.Linear(6, 200_000), torch.nn.Linear(200_000, 6))))
    resource.setrlimit(resource.RLIMIT_FSIZE, (4_000_000, limits[1]))
    try:
        with pytest.raises(DrMADError, match="Could not spill"):
            big.fit(DrMAD({"l2": L2()}, reverse=Exact(memory_budget=0), self_check=False))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_chaotic_training_is_flagged():
    chaotic = optimizing(lambda p: torch.optim.SGD(p, lr=0.45, momentum=0.9), options={"max_steps": 120})
    with pytest.warns(DrMADWarning, match="sensitive to small changes"):
        drmad = hypergradients(chaotic, Exact())
    assert drmad.diagnostics.adjoint_growth > 100
    assert drmad.diagnostics.reverse_steps == drmad.diagnostics.training_steps == 120


class Attending(nn.Module):
    """The keys' bias changes nothing, and shares a tensor with two biases that do."""

    def __init__(self):
        super().__init__()
        self.attention, self.head = nn.MultiheadAttention(2, 1, batch_first=True), nn.Linear(INPUTS, OUTPUTS)

    def forward(self, x):
        tokens = 3 * x.view(len(x), -1, 2)
        return self.head(self.attention(tokens, tokens, tokens)[0].flatten(1))


def convolving():
    layers = nn.Conv1d(1, 4, 3, padding=1), nn.BatchNorm1d(4), nn.Tanh(), nn.Flatten(), nn.Linear(4 * INPUTS, OUTPUTS)
    return nn.Sequential(nn.Unflatten(1, (1, INPUTS)), *layers)


class RoundsDifferently(Net):
    """Sums the rows in another order, as another processor might."""

    def training_step(self, batch, batch_idx):
        return self.loss([part.flip(0) for part in batch])


def under_adam(module, net, steps):
    return Case(
        lambda: module(net(), partial(torch.optim.Adam, lr=0.003)),
        lambda: (train_loader(shuffle=False), val_loader()),
        {"max_steps": steps},
    )


@pytest.mark.parametrize("net", [lambda: mlp(nn.BatchNorm1d(6)), convolving, Attending])
def test_a_fit_resumes_where_rounding_differs_though_adam_amplifies_it(net):
    first, resumed, unbroken = (DrMAD({"l2": L2(init=0.05)}, reverse=Exact()) for _ in range(3))
    under_adam(RoundsDifferently, net, 8).fit(first)[1].save_checkpoint("half.ckpt")
    under_adam(Net, net, 12).fit(resumed, ckpt_path="half.ckpt", **WITHOUT_CODE)
    under_adam(Net, net, 12).fit(unbroken)
    assert relative_error(resumed.hypergradients, unbroken.hypergradients) < 1e-2


def test_a_small_change_to_a_weight_that_matters_is_refused_beside_one_that_does_not():
    class Nudges(Callback):
        def on_train_start(self, trainer, model):
            def nudge(*_):
                model.net[0].weight.data[0, 0] += 1e-3 * (trainer.global_step == 7)

            trainer.optimizers[0].register_step_post_hook(nudge)

    with pytest.raises(DrMADError, match="steps 4 to 7 did not lead to the weights"):
        hypergradients(under_adam(Net, lambda: mlp(nn.BatchNorm1d(6)), 12), Exact(), Nudges())
