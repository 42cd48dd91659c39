"""Files written by released versions must keep opening. Add a folder for a new version; never rewrite one."""

import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback

from lightning_drmad import L2, DrMAD, DrMADError, Exact, Frozen, Shortcut, load_values
from lightning_drmad.formats.catalogue import COMMAND
from tests.formats import released, released_3
from tests.meta.test_meta_trainer import column, tune
from tests.support.command import losses, results, run
from tests.support.models import WITHOUT_CODE, Case, relative_error, train_loader, val_loader
from tests.support.project import write_project

V1, V2, V3 = (Path(__file__).parent / name for name in ("v1", "v2", "v3"))
#: How each program ended when the release that wrote its file carried on.
V2_ENDS, V3_ENDS = torch.load(V2 / "carried_on.pt"), torch.load(V3 / "carried_on.pt")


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
    assert torch.load("state.pt")["version"] == 4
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


def test_a_stored_command_loses_a_setting_that_is_gone():
    command = {"format": COMMAND.name, "version": 2, "overrides": ["reverse.compile=true", "reverse.waypoints=4"]}
    assert COMMAND.unwrap(command, "command.json")["overrides"] == ["reverse.waypoints=4"]


@pytest.mark.parametrize("reverse", [Exact, Shortcut])
def test_lightning_checkpoints(reverse):
    resumed, unbroken = (DrMAD({"l2": L2()}, reverse=reverse()) for _ in range(2))
    in_order(8).fit(resumed, ckpt_path=V1 / f"{reverse.__name__.lower()}.ckpt", **WITHOUT_CODE)
    in_order(8).fit(unbroken)
    assert relative_error(resumed.hypergradients, unbroken.hypergradients) < 1e-4


@pytest.mark.parametrize("name", [name for name in released.FITS if name != "online"])
def test_a_fit_of_version_2_carries_on(name):
    found = released.fit(name, ckpt_path=V2 / f"{name}.ckpt", **WITHOUT_CODE)
    assert found.keys() == V2_ENDS[name].keys()
    for part, tensors in found.items():
        # In "exact", Adam amplifies the rounding noise of a bias before a BatchNorm, which differs between processors.
        allowed = 1e-2 if (name, part) == ("exact", "hypergradients") else 1e-3
        assert relative_error(tensors, V2_ENDS[name][part]) < allowed, part


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
def test_an_online_fit_of_version_2_carries_on_from_its_values_and_history():
    """The updates that are left follow today's schedule, so it ends elsewhere than that release did."""

    class Notes(Callback):
        def on_train_batch_start(self, *_):
            first.update({} if first else {key: value.clone() for key, value in online.values.items()})

    (model, new_callback, saved_at, steps), first = released.FITS["online"], {}
    case, online = replace(in_order(steps), model=model), new_callback()
    ended, _ = case.fit(online, Notes(), ckpt_path=V2 / "online.ckpt", **WITHOUT_CODE)
    torch.testing.assert_close(first, dict(load_values(V2 / "online.ckpt")), rtol=0, atol=0)
    updates = column(online.result, "training_steps")
    assert updates[:10] == list(range(0, saved_at, 4))
    assert len(updates) > 13 and not any(column(online.result, "diverged"))
    loss = case.validation_loss(ended)
    ended.load_state_dict(V2_ENDS["online"]["weights"])
    assert loss < 1.1 * case.validation_loss(ended)


@pytest.mark.parametrize("name", released.TUNINGS)
def test_a_tuning_of_version_2_carries_on(name):
    losses = released.tuning_losses(name, shutil.copy(V2 / f"{name}.pt", "."))
    assert losses[0] == V2_ENDS[name][0]
    assert losses == pytest.approx(V2_ENDS[name], rel=0.1 if name == "before_the_warm_start" else 1e-4)


def test_values_of_version_2_keep_their_first_weights():
    values = load_values(V2 / "values.pt")
    torch.testing.assert_close(dict(values), V2_ENDS["values"], rtol=0, atol=0)
    frozen = Frozen(released.EVERY_KIND, values=values, first_weights=True)
    own, other = (Case(released.Shifted).fit(frozen, prepare=change)[0] for change in (id, zero_the_weights))
    torch.testing.assert_close(other.state_dict(), own.state_dict())


def zero_the_weights(model):
    for parameter in model.parameters():
        parameter.data.zero_()


def test_a_checkpoint_of_version_2_gives_its_values_to_the_model_and_to_load_values():
    values, model = load_values(V2 / "online.ckpt"), released.Shifted.load_from_checkpoint(V2 / "online.ckpt")
    assert values.keys() == V2_ENDS["online"]["values"].keys()
    assert model.hyper["shift"] == values["shift"] != pytest.approx(0.1)


def test_a_job_of_version_2_carries_on_in_its_wandb_run():
    write_project()
    shutil.copytree(V2 / "job", "run")
    run("resume=run", "--config-dir", "conf", "meta.steps=3")
    (result,), earlier = results(), json.loads((V2 / "job/result.json").read_text())
    assert losses(result) == pytest.approx(V2_ENDS["job"], rel=1e-4)
    assert result.keys() >= earlier.keys()
    assert result["history"][-1].keys() >= earlier["history"][-1].keys()
    assert list(Path("run/wandb").glob(f"offline-run-*-{json.loads((V2 / 'job/wandb_run.json').read_text())['id']}"))


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("name", released_3.FITS)
def test_an_online_fit_of_version_3_carries_on_from_its_values_and_history(name):
    class Notes(Callback):
        def on_train_batch_start(self, trainer, *_):
            first.update({} if first else {key: value.clone() for key, value in trainer.callbacks[0].values.items()})

    path, first = V3 / f"{name}.ckpt", {}
    online, loss = released_3.fit(name, Notes(), ckpt_path=path, **WITHOUT_CODE)
    torch.testing.assert_close(first, dict(load_values(path)), rtol=0, atol=0)
    history = torch.load(path)["callbacks"]["DrMAD"]["ranks"][0]["online"]["history"]
    assert online.result.history[: len(history)] == history
    assert online.result.history[-1]["training_steps"] == released_3.STEPS
    assert not any(column(online.result, "diverged")[len(history) :])
    assert loss < 1.1 * V3_ENDS[name]


def test_a_tuning_of_version_3_carries_on():
    torch.manual_seed(0)
    if torch.dropout(torch.ones(8), 0.5, True).nonzero().flatten().tolist() != [2, 6, 7]:
        pytest.skip("this torch draws other dropout masks than the one that wrote the file")
    result = released_3.tuning(shutil.copy(V3 / "state.pt", "."), 4)
    assert column(result, "val_loss") == pytest.approx(V3_ENDS["tuning"], rel=1e-4)


def test_values_of_version_3_give_their_settings():
    rates = []

    class Notes(Callback):
        def on_before_optimizer_step(self, trainer, pl_module, optimizer):
            optimizer.register_step_post_hook(lambda *_: rates.append(optimizer.param_groups[0]["lr"]))

    released_3.case_of("default").fit(Frozen(values=load_values(V3 / "values.pt")), Notes())
    assert rates[-1] == pytest.approx(V3_ENDS["settings"]["lr"])
