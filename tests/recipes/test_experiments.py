"""Each experiment through the real command, cut short. benchmarks/results.py runs them whole."""

import csv
import json
from pathlib import Path

import pytest
import torch
import yaml
from lightning_drmad.recipes import demo
from lightning_drmad.recipes.digits import Digits
from lightning_drmad.recipes.omniglot import ALPHABETS, Omniglot, read_alphabets
from PIL import Image

from lightning_drmad import load_values
from lightning_drmad.command.targets import build
from tests.support.command import losses, results, run

ON_BUNDLED_DIGITS = "data.root=null data.train_size=1000 data.val_size=500 data.test_size=500"


@pytest.mark.slow
def test_the_default_job_finds_the_noisy_pixels():
    run("meta.steps=5", "hydra.run.dir=run")
    (result,) = results()
    assert result["n_hyperparameters"] == 934
    assert result["history"][result["best_step"]]["test_error"] < 0.75 * result["history"][0]["test_error"]
    strengths, noisy = load_values("run/values.pt")["l2/net.0.weight"], Digits(noisy_pixels=0.5).is_noisy
    inked = ~noisy & (Digits().images.std(0) > 0.25)  # a blank pixel's penalty has nothing to act on
    assert strengths[noisy].median() > strengths[inked].median() + 1
    assert Image.open("run/penalties.png").width > 1000


@pytest.mark.parametrize(
    ("settings", "values", "figure", "arms"),
    [
        ("experiment=cnn data.val_size=200", 793, None, 1),
        (f"experiment=mnist {ON_BUNDLED_DIGITS}", 934, "penalties", 1),
        (f"experiment=figure3 {ON_BUNDLED_DIGITS} comparisons.long.trainer.max_steps=40", 934, "figure3", 3),
        (f"experiment=server {ON_BUNDLED_DIGITS} server.client_size=400", 934, "figure4", 2),
        (f"experiment=cleaning {ON_BUNDLED_DIGITS}", 1000, "cleaning", 1),
    ],
)
@pytest.mark.slow
def test_an_experiment_goes_downhill_and_draws_its_figure(settings, values, figure, arms):
    run(
        *settings.split(),
        "trainer.max_steps=20",
        "meta.steps=1",
        "meta.held_out=0",
        "meta.resplit=false",
        "hydra.run.dir=run",
    )
    assert [result["n_hyperparameters"] for result in results()] == [values] * arms
    assert all(losses(result)[1] < losses(result)[0] for result in results())
    assert [path.stem for path in Path("run").glob("*.png")] == ([figure] if figure else [])


@pytest.mark.slow
def test_omniglot_compares_three_schemes(full_data):
    small = ("trainer.max_steps=3", "meta.steps=1", "model.sizes=[784,20,20,55]", "hydra.run.dir=run")
    run("experiment=omniglot", f"data.root={full_data}/omniglot", "data.mirror=null", *small)
    assert [result["n_hyperparameters"] for result in results()] == [300, 300, 100]
    assert len({losses(result)[0] for result in results()}) == 3
    assert Path("run/sharing.png").exists()


def test_a_half_turn_keeps_the_labels_and_reverses_the_pixels(full_data):
    data = Omniglot(root=f"{full_data}/omniglot", mirror=None, half_turn=True)
    images, labels = next(iter(data.train_dataloader()))
    assert labels[:, :5].equal(labels[:, 5:])
    torch.testing.assert_close(images[:, 5:], images[:, :5].flip(2))


def test_split_by_character_tests_on_other_writers_for_each_character_but_not_for_its_copy(full_data):
    data = Omniglot(root=f"{full_data}/omniglot", mirror=None, half_turn=True, split_by_character=True)
    drawings = read_alphabets(f"{full_data}/omniglot", ALPHABETS[:1], None)[0][:2].flatten(2)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    parts = [next(iter(x))[0][: 2 * count].unflatten(0, (2, count)) for x, count in zip(loaders, (10, 2, 3))]
    images = torch.cat(parts, 1)  # by character, drawing, task and pixel
    mean = drawings[:, :15].mean(1, keepdim=True) - images[:, :, 0].mean(1, keepdim=True)
    first, second = torch.cdist(images[:, :, 0] + mean, drawings).argmin(2).tolist()
    assert sorted(first) == sorted(second) == list(range(15)) and set(first[12:]) != set(second[12:])
    torch.testing.assert_close(images[:, :, 5], images[:, :, 0].flip(2))


def test_an_omniglot_job_of_version_1_resumes_with_its_own_set_up(full_data):
    small = ["trainer.max_steps=2", "model.sizes=[784,5,5,55]", f"data.root={full_data}/omniglot", "data.mirror=null"]
    small += ["comparisons.separate=null", "comparisons.shared_bottom=null", "meta.steps=0"]
    run("experiment=omniglot", "~data.half_turn", "meta.resplit=false", "meta.refit=false", *small, "hydra.run.dir=run")
    command = json.loads(Path("run/command.json").read_text())
    Path("run/command.json").write_text(
        json.dumps(command | {"version": 1, "overrides": ["experiment=omniglot", *small]})
    )
    run("resume=run", "meta.steps=1")
    assert len(results()[0]["history"]) == 2


def test_missing_data_says_what_to_put_where():
    assert "Put train-images-idx3-ubyte" in run("experiment=mnist", "data.root=empty", "data.mirror=null", status=1)


def test_the_published_omniglot_run_keeps_its_last_step_and_reports_a_mean_of_tasks(full_data):
    small = ["trainer.max_steps=2", "model.sizes=[784,5,5,55]", "meta.steps=2", "comparisons.shared_bottom=null"]
    run("experiment=omniglot_paper", f"data.root={full_data}/omniglot", "data.mirror=null", *small, "hydra.run.dir=run")
    settings, result = (
        yaml.safe_load(Path("run/config.yaml").read_text()),
        json.loads(Path("run/result.json").read_text()),
    )
    data, model = build(settings["data"]), build(settings["model"])
    model.load_state_dict(torch.load("run/weights.pt"))
    images, labels = batch = next(iter(data.test_dataloader()))
    losses, _, real = model.losses(batch)
    mean_of_tasks = torch.stack([each[counts].mean() for each, counts in zip(losses, real)]).mean()
    assert result["best_step"] == 2 and result["refit"]["test_loss"] == pytest.approx(mean_of_tasks.item())
    assert torch.equal(labels[:, :5], labels[:, 5:])
    upright, turned = (images[:2, task].view(2, 28, 28) for task in (0, 5))
    torch.testing.assert_close((upright[0] - upright[1]).rot90(), turned[0] - turned[1])


def test_the_suspects_of_the_recipe_are_mislabelled():
    run("experiment=suspects", "trainer.max_steps=200", "comparisons.plain=null", "hydra.run.dir=run")
    with Path("run/weights.csv").open(encoding="utf-8-sig") as file:
        suspects = [int(row["index"]) for row in csv.DictReader(file)][:100]
    assert build(yaml.safe_load(Path("run/config.yaml").read_text())["data"]).is_mislabelled[suspects].sum() >= 90
    assert f'alt="Example {suspects[0]}"' in Path("run/report.html").read_text()


def test_the_demo_beats_its_plain_fit(capsys):
    demo.main(["--steps", "120"])
    plain, tuned = (float(line.split()[-3]) for line in capsys.readouterr().out.splitlines()[1:3])
    assert tuned < 0.7 * plain and Path("outputs/demo.html").exists()
