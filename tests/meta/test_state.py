import os
import resource
import signal
from pathlib import Path

import pytest
import torch

from lightning_drmad import L2, DrMADError, load_values, save_values
from tests.meta.test_meta_trainer import column, tune
from tests.support.cases import CASES
from tests.support.models import Net, mlp, relative_error, seed, train_loader, val_loader


@pytest.fixture
def state():
    tune(steps=1, state_path="state.pt")
    return Path("state.pt")


@pytest.mark.parametrize("name", ["dropout", "batch norm", "loader's generator", "lazy modules"])
def test_resuming_gives_the_unbroken_result_whatever_the_new_seed(name):
    case = CASES[name]
    settings = {"data": case.data, "options": case.options}
    unbroken, model, _ = tune(case.model, steps=4, **settings)
    tune(case.model, steps=1, state_path="state.pt", **settings)
    resumed, again, _ = tune(lambda: seed(9) or case.model(), steps=4, state_path="state.pt", **settings)
    assert column(resumed, "val_loss") == column(unbroken, "val_loss")
    assert relative_error(resumed.hyperparameters, unbroken.hyperparameters) == 0
    torch.testing.assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)


def flip_a_bit_of_a_weight(path):
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path)["first_weights"]["net.0.weight"].numpy().tobytes())] ^= 1
    path.write_bytes(content)


def with_one_label_changed(loader):
    loader.dataset.tensors[1][9] += 1
    return loader


class RunsCode:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "corrupt"),
        (lambda path: path.write_bytes(b""), "corrupt"),
        (flip_a_bit_of_a_weight, "corrupt"),
        (lambda path: torch.save(RunsCode(), path), "more than tensors"),
        (lambda path: torch.save(torch.load(path) | {"version": 99}, path), "newer version"),
        (lambda path: save_values({}, path), "not in the lightning-drmad tuning state format"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(state, damage, cause):
    damage(state)
    before = state.read_bytes()
    with pytest.raises(DrMADError, match=cause):
        tune(state_path=state)
    assert state.read_bytes() == before
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"model": lambda: Net(mlp(torch.nn.Linear(6, 6)))},
        {"declared": {"l2": L2(per="layer")}},
        {"model": lambda: Net(optimizer=lambda weights: torch.optim.SGD(weights, lr=0.001, momentum=0.8))},
        {"model": lambda: Net(mlp().append(torch.nn.Tanh()).append(torch.nn.Softmax(1)))},
        {"data": lambda: (train_loader(30), val_loader())},
        {"data": lambda: (with_one_label_changed(train_loader()), val_loader())},
        {"data": lambda: (train_loader(), with_one_label_changed(val_loader()))},
        {"options": {"gradient_clip_val": 0.1}},
    ],
)
@pytest.mark.parametrize("steps", [1, 3])
def test_the_state_of_another_set_up_is_refused(state, change, steps):
    before = state.read_bytes()
    with pytest.raises(DrMADError, match="another model or set-up"):
        tune(state_path=state, steps=steps, **change)
    assert state.read_bytes() == before


def test_a_full_disk_leaves_the_earlier_state_whole(state):
    before, limits = state.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(DrMADError, match=r"Could not write state\.pt.*disk space"):
            tune(state_path=state)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert state.read_bytes() == before
    assert os.listdir() == ["state.pt"]


def test_a_missing_values_file_is_named():
    with pytest.raises(DrMADError, match=r"Could not read absent\.pt"):
        load_values("absent.pt")
