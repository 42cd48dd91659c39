import shlex
from pathlib import Path

import pytest
import torch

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
    logged(*MINE, "tuner=online", "trainer.max_steps=20", "--multirun", "model.scale=1,0.001", "hydra.sweep.dir=sweep")
    (*jobs, ranking), found = offline_runs(Path("sweep")), results("sweep")
    for job, result in zip(jobs, found, strict=True):
        assert job.exit_code == 0
        assert job.column("meta/val_loss") == [x["val_loss"] for x in result["history"] if x["val_loss"] is not None]
        assert job.column("meta/test_loss") == [result["history"][-1]["test_loss"]]
        assert job.column("train_loss") and len(job.of("artifact")) == 1
    assert ranking.info.run_group == jobs[0].info.run_group and ranking.rows[0]["ranking.nrows"] == 2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("tuner=fast", "meta, online or frozen"),
        ("tuner=online online.fits=0", "at least 1"),
        ("tuner=online meta.refit=true", "2 with meta.refit"),
        ("tuner=frozen", "values=RUN/values.pt"),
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


BEST = (
    "trainer.enable_checkpointing=true",
    "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:val_loss,mode:min}]",
)


@pytest.mark.parametrize("tuner", ["tuner=online", "tuner=online online.fits=3", "tuner=meta"])
def test_the_weights_and_test_metrics_are_the_best_checkpoints(tuner):
    write_project()
    with Path("mine.py").open("a") as file:  # the last epoch is the worst
        file.write(
            "step = Model.training_step\n"
            "Model.training_step = lambda self, *batch: step(self, *batch) * (1 - 3 * (self.current_epoch == 2))"
        )
    run(*MINE, *tuner.split(), *BEST, "trainer.max_steps=12", "hydra.run.dir=run", "self_check=false", "meta.steps=0")
    (result,) = results()
    torch.testing.assert_close(torch.load("run/weights.pt"), torch.load(result["checkpoint"])["state_dict"])
    entry = result["history"][result["best_step"]]
    assert entry.get("at_checkpoint", entry)["test_loss"] == pytest.approx(result["metrics"]["val_loss"])
    assert result["score"] == result["metrics"]["val_loss"] < 2 and (result["verdict"] is None) == ("fits" not in tuner)


@pytest.mark.parametrize("tuner", ["tuner=online online.fits=3 online.average=false", "hyperparameters=scale"])
def test_the_tuned_config_trains_the_winner_again(tuner):
    write_project()
    run(*MINE, *tuner.split(), "trainer.max_steps=40", "hydra.run.dir=run")
    command = Path("run/tuned.yaml").read_text().splitlines()[1]
    run(*shlex.split(command.removeprefix("#"))[1:], "hydra.run.dir=again")
    again, first = results()
    assert first["best_step"] > 0 and again["settings"] == pytest.approx(first["settings"])
    assert not any(entry.get("event") in ("search", "update") for entry in again["history"])
    if first["best_step"] != 1 or "online" not in tuner:  # the values of that one fit changed as it ran
        torch.testing.assert_close(torch.load("again/weights.pt"), torch.load("run/weights.pt"))


def test_a_sweep_ends_with_a_ranking():
    write_project()
    output = run(*MINE, "tuner=online", "hyperparameters=l2", "-m", "model.scale=0.001,1", "hydra.sweep.dir=sweep")
    worse, better = (f"{result['score']:.4g}" for result in results())
    assert [line.split()[:3] for line in output[output.index("rank  val_loss") :].splitlines()[1:3]] == [
        ["1", better, "model.scale=1"],
        ["2", worse, "model.scale=0.001"],
    ]
    assert "The best job is in sweep/1" in output
