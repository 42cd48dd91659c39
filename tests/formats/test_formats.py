"""Files written by released versions must keep opening. Add a folder for a new version; never rewrite one."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
import torch

from lightning_drmad import L2, DrMAD, DrMADError, Exact, Shortcut, load_values
from lightning_drmad.command.arguments import COMMAND
from tests.meta.test_meta_trainer import column, tune
from tests.support.command import losses, results, run
from tests.support.models import WITHOUT_CODE, Case, relative_error, train_loader, val_loader
from tests.support.project import write_project

V1 = Path(__file__).parent / "v1"


def in_order(steps):
    return Case(data=lambda: (train_loader(shuffle=False), val_loader()), options={"max_steps": steps})


def test_values():
    torch.testing.assert_close(
        load_values(V1 / "values.pt"), {"l2/net.0.weight": torch.arange(8.0), "x": torch.tensor(0.5)}
    )


def test_a_file_that_unpacks_too_far_is_refused():
    with zipfile.ZipFile("values.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("values/data.pkl", bytes(10**6))
    with pytest.raises(DrMADError, match="limit of 20 times"):
        load_values("values.pt")


def test_tuning_state():
    result, _, _ = tune(steps=3, state_path=shutil.copy(V1 / "state.pt", "."))
    assert column(result, "val_loss")[:2] == json.loads((V1 / "state_losses.json").read_text())
    assert column(result, "val_loss") == pytest.approx(json.loads((V1 / "state_carried_on.json").read_text()), rel=1e-4)


def test_a_tuning_state_keeps_its_length_and_is_saved_in_the_new_format():
    tune(steps=2, state_path=shutil.copy(V1 / "state.pt", "."))
    assert torch.load("state.pt")["version"] == 2
    result, _, _ = tune(steps=None, patience=None, state_path="state.pt")
    assert len(result.history) == 31
    assert column(result, "val_loss")[:4] == pytest.approx(json.loads((V1 / "state_carried_on.json").read_text()), 1e-4)


def test_a_stopped_job_of_the_command():
    write_project()
    shutil.copytree(V1 / "job", "run")
    run("resume=run", "--config-dir", "conf")
    assert losses(results()[0]) == pytest.approx(json.loads((V1 / "job_carried_on.json").read_text()), rel=1e-4)


@pytest.mark.parametrize(
    ("stored", "added"),
    [(["seed=1"], ["meta.patience=10"]), (["meta.patience=2"], []), (["experiment=cleaning"], [])],
)
def test_the_default_job_resumes_with_the_patience_it_began_with(stored, added):
    command = json.loads((V1 / "job/command.json").read_text()) | {"flags": [], "overrides": stored}
    assert COMMAND.unwrap(command, "command.json")["overrides"] == stored + added


@pytest.mark.parametrize("reverse", [Exact, Shortcut])
def test_lightning_checkpoints(reverse):
    resumed, unbroken = (DrMAD({"l2": L2()}, reverse=reverse()) for _ in range(2))
    in_order(8).fit(resumed, ckpt_path=V1 / f"{reverse.__name__.lower()}.ckpt", **WITHOUT_CODE)
    in_order(8).fit(unbroken)
    assert relative_error(resumed.hypergradients, unbroken.hypergradients) < 1e-4
