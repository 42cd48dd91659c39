import resource
import signal

import pytest
import torch
from lightning.pytorch import Callback

from lightning_drmad import L2, DrMAD, DrMADError, DrMADWarning, Exact
from lightning_drmad.reverse import exact
from lightning_drmad.reverse.method import FitInfo
from tests.support.cases import CASES, OPTIMIZERS, optimizing
from tests.support.models import Case, Net, mlp, relative_error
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
            self.bytes = trainer.callbacks[0]._injection.observer.recording.trajectory.store._end

    spy, case = SeesTheFile(), Case(CASES[name].model, options=CASES[name].options | {"max_steps": 30})
    spilled = hypergradients(case, Exact(memory_budget=budget, spill_dir=tmp_path / "spill"), spy)
    assert relative_error(spilled.hypergradients, hypergradients(case, Exact()).hypergradients) == 0
    assert spy.bytes > 0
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
