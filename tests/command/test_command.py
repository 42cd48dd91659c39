import codecs
import csv
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_drmad import load_values
from tests.support.command import losses, results, run
from tests.support.docs import ROOT
from tests.support.models import Net
from tests.support.project import CONFIG, MINE, write_project


def test_help_lists_every_experiment_with_a_description():
    described = run("--help").partition("Experiments:")[2].partition("Common settings")[0]
    experiments = ROOT.glob("conf/experiment/*.yaml")
    assert {line.split()[0] for line in described.strip().splitlines()} == {path.stem for path in experiments}


def test_a_users_model_is_tuned_from_their_own_folder():
    write_project()
    output = run(*MINE, "hydra.run.dir=run")
    (result,) = results()
    assert (result["version"], result["n_hyperparameters"]) == (1, 14)
    assert [(entry["step"], "test_loss" in entry) for entry in result["history"]] == [(0, True), (1, True), (2, True)]
    assert "GPU available" not in output
    assert "Tuned 14 hyperparameters" in output
    assert list(load_values("run/values.pt")) == ["l2/net.0.weight", "l2/net.2.weight"]
    Net().load_state_dict(torch.load("run/weights.pt"))
    rows = list(csv.DictReader(Path("run/csv/version_0/metrics.csv").read_text().splitlines()))
    assert [float(row["meta/val_loss"]) for row in rows if row["meta/step"]] == losses(result)
    assert [int(row["step"]) for row in rows if row["train_loss"]] == list(range(1, 24, 2))


def test_tensorboard_gets_curves_histograms_and_the_map():
    run("logger=tensorboard", "meta.steps=1", "trainer.max_steps=5", "hydra.run.dir=run")
    events = EventAccumulator("run/tensorboard", {"histograms": 0}).Reload()
    assert [event.value for event in events.Scalars("meta/val_loss")] == pytest.approx(losses(results()[0]))
    assert [event.histogram_value.num for event in events.Histograms("meta/hypergradients/l2/net.0.weight")] == [
        784
    ] * 2
    assert len(events.Images("meta/input_map")) == 2


def test_how_a_config_was_saved_changes_nothing():
    forms = {
        "plain": CONFIG.encode(),
        "with a mark (and CRLF)": codecs.BOM_UTF8 + f"---\n{CONFIG}".replace("\n", "\r\n").encode(),
        "größe 16": CONFIG.replace("größer", "'5\xa0km\tor so'").encode("utf-16"),
    }
    for name, content in forms.items():
        write_project(Path(name), content)
        run("--config-dir", f"{name}/conf", "experiment=mine", f"hydra.run.dir={name}/my run")
    assert [losses(result) for result in results()] == [losses(results("plain")[0])] * 3


@pytest.mark.parametrize(
    ("arguments", "config", "cause"),
    [
        ("meta.stpes=3", None, "stpes"),
        ("meta.steps=many", None, "could not be converted to Integer"),
        ("trainer.max_steps=many", None, "trainer.max_steps must be int"),
        ("+trainer.max_stepz=3", None, "Did you mean max_steps"),
        ("reverse=exakt", None, "Could not find 'reverse/exakt'"),
        ("model._target_=mine.Modle", None, "cannot be imported"),
        ("model.scale=0,5", None, "decimal comma"),
        ("--multirun model.scale=0,05", None, "decimal comma"),
        ("hyperparameters.l2.params=decoder", None, "matches no trainable parameter"),
        ("monitor=loss/val", None, "monitored value 'loss/val'"),
        ("model.scale=-1", None, "mine.py, line"),
        ("resume=nowhere", None, "Cannot resume"),
        ("", CONFIG.replace("  steps:", "  stpes:").encode(), "stpes"),
        ("", CONFIG.replace("0.5", "0,5").encode(), "decimal comma"),
        ("", CONFIG.replace("  scale", "\tscale").encode(), "mine.yaml has a tab in line 9"),
        ("", CONFIG.replace("  scale", "\xa0\xa0scale").encode(), "no-break space in line 9"),
        ("", CONFIG.replace("scale: ", "scale:\xa0").encode(), "no-break space in line 9"),
        ("", CONFIG.replace("0.5", "0.5\xa0").encode(), "no-break space in line 9"),
        ("", CONFIG.replace("scale: ", "scale:\t").encode(), "a tab in line 9"),
        ("", b" \r\n", "mine.yaml is empty"),
        ("", CONFIG.encode("cp1252"), "not UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_ends_in_a_short_message(arguments, config, cause):
    write_project(config=config)
    output = run(*MINE, *arguments.split(), status=1)
    assert cause in output
    assert "Traceback" not in output
    assert len(output.partition("drmad: error")[2].splitlines()) in range(1, 10)
    assert results() == []


def test_a_stopped_job_says_how_to_resume_and_reaches_the_unbroken_result():
    write_project()
    run(*MINE, "meta.steps=3", "hydra.run.dir=unbroken")
    assert "To carry on: drmad resume=" in run(*MINE, "hydra.run.dir=stopped", status=143, STOP_AT_FIT="2")
    assert "model.scale: '0.5' against '0.7'" in run("resume=stopped", "model.scale=0.7", status=1)
    run("resume=.", "meta.steps=3", cwd="stopped")
    assert losses(results("stopped")[0]) == losses(results("unbroken")[0])

    def logged(folder):
        (path,) = Path(folder).glob("csv/*/metrics.csv")
        rows = csv.DictReader(path.read_text().splitlines())
        return [[row[key] for key in ("step", "fit", "val_loss", "meta/step", "meta/val_loss")] for row in rows]

    assert logged("stopped") == logged("unbroken")


def test_the_version_is_ours():
    assert run("--version") == f"lightning-drmad {version('lightning-drmad')}\n"
