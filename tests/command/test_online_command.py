from pathlib import Path

import pytest

from lightning_drmad import load_values
from tests.command.test_wandb import logged
from tests.support.command import results, run
from tests.support.project import MINE, write_project
from tests.support.wandb_files import offline_runs


def test_one_fit_finds_the_noisy_pixels():
    output = run("tuner=online", "hydra.run.dir=run")
    (result,) = results()
    assert result["history"][-1]["test_error"] < 0.19
    assert f"934 hyperparameters in {len(result['history']) - 2} updates" in output
    assert load_values("run/values.pt")["l2/net.0.weight"].shape == (784,)
    assert Path("run/penalties.png").exists()


@pytest.mark.slow
def test_a_sweep_logs_one_run_for_each_job():
    write_project()
    logged(*MINE, "tuner=online", "trainer.max_steps=20", "--multirun", "online.fits=1,2", "hydra.sweep.dir=sweep")
    jobs, found = offline_runs(Path("sweep")), results("sweep")
    for job, result in zip(jobs, found, strict=True):
        assert job.exit_code == 0
        assert job.column("meta/val_loss") == [entry["val_loss"] for entry in result["history"]]
        assert job.column("meta/test_loss") == [result["history"][-1]["test_loss"]]
        assert job.column("train_loss") and len(job.of("artifact")) == 1
    assert found[1]["history"][0]["levels"] == found[0]["history"][-1]["levels"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("tuner=fast", "meta or online"),
        ("tuner=online online.fits=0", "at least 1"),
        ("tuner=online online.max_cost=0", "positive fraction"),
        ("tuner=online server.clients=2", "need tuner=meta"),
        ("tuner=online hyperparameters=scale", "a Scale"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    write_project()
    assert cause in run(*MINE, *settings.split(), status=1)


def test_the_rate_and_other_settings_by_config():
    write_project()
    kinds = "hyperparameters=[learning_rate,attribute]", "hyperparameters.attribute.path=scale"
    run(*MINE, *kinds, "meta.steps=1")
    (result,) = results()
    assert result["history"][0]["settings"] == {"lr": 0.05, "attribute": 0.5} != result["history"][1]["settings"]
    assert result["settings"] == result["history"][result["best_step"]]["settings"]


@pytest.mark.parametrize(("words", "tunes_the_rate"), [((), True), (("hyperparameters=l2",), False)])
def test_on_the_users_own_model_it_tunes_what_online_does_unless_kinds_are_named(words, tunes_the_rate):
    write_project()
    run(*MINE, "tuner=online", *words)
    assert ("lr" in results()[0]["settings"]) == tunes_the_rate
