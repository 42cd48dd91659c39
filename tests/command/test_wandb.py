from pathlib import Path

from tests.support.command import losses, results, run
from tests.support.project import MINE, write_project
from tests.support.wandb_files import offline_runs


def logged(*arguments, **options):
    folders = {name: str(Path(name.lower()).resolve()) for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR")}
    return run(*arguments, "logger=wandb", **folders, **options)


def test_one_run_holds_the_whole_job():
    logged("meta.steps=2", "trainer.max_steps=40", "trainer.check_val_every_n_epoch=1", "hydra.run.dir=run")
    (job,) = offline_runs(Path())
    assert job.exit_code == 0
    assert (job.column("meta/step"), job.column("meta/val_loss")) == ([0, 1, 2], losses(results()[0]))
    axes = {metric.name or metric.glob_name: metric.step_metric for metric in job.of("metric")}
    assert axes["meta/val_loss"] == axes["meta/values/l2/net.0.weight/mean"] == axes["meta/input_map"] == "meta/step"
    assert [name for name in axes if "*" in name] == ["*"]
    assert [(row["trainer/global_step"], row["fit"]) for row in job.rows if "val/loss" in row] == [
        (39, 0),
        (79, 1),
        (119, 2),
    ]
    for kind in ("values", "hypergradients"):
        assert [sum(counts) for counts in job.column(f"meta/{kind}/l2/net.0.weight.values")] == [784] * 3
    assert job.column("meta/input_map._type") == ["image-file"] * 3
    assert '"noisy_pixels": 0.5' in "".join(item.value_json for c in job.of("config") for item in c.update).replace(
        '":0', '": 0'
    )
    assert [entry.path for entry in job.of("artifact")[0].manifest.contents] == ["values.pt"]


def test_sweep_jobs_are_separate_runs_in_one_group_and_a_crash_is_marked():
    write_project()
    logged(*MINE, "--multirun", "model.scale=1,-1", "hydra.sweep.dir=sweep", status=1)
    good, crashed = offline_runs(Path("sweep"))
    assert (good.exit_code, crashed.exit_code) == (0, 1)
    assert good.info.run_id != crashed.info.run_id
    assert good.info.run_group == crashed.info.run_group != ""


def test_a_resumed_job_continues_its_run():
    write_project()
    logged(*MINE, "hydra.run.dir=run", status=143, STOP_AT_FIT="4")
    logged("resume=run")
    stopped, resumed = offline_runs(Path())
    resumes = getattr(resumed.info, "resume", False)  # an older wandb records none, and syncing would overwrite
    assert resumed.info.run_id == stopped.info.run_id + ("" if resumes else "-2")
    assert (stopped.column("meta/step"), resumed.column("meta/step")) == ([0, 1], [2])
    assert min(resumed.column("trainer/global_step")) >= 16
