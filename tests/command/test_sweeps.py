import shlex
from pathlib import Path

import pytest
import yaml

from tests.support.command import losses, results, run
from tests.support.docs import blocks
from tests.support.processes import drmad, finish, free_port, start
from tests.support.project import MINE, write_project

SWEEP = (*MINE, "--multirun", "meta.steps=1")


@pytest.mark.slow
def test_the_basic_and_joblib_launchers_agree():
    write_project()
    run(*SWEEP, "model.scale=0.5,1", "hydra.sweep.dir=basic")
    drmad(*SWEEP, "model.scale=0.5,1", "hydra.sweep.dir=joblib", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    first, second = map(losses, results("basic"))
    assert first != second
    assert list(map(losses, results("joblib"))) == [first, second]


def test_optuna_chooses_among_tuned_trials():
    write_project()
    sweeper = (
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=0",
    )
    run(*SWEEP, *sweeper, "hyperparameters.l2.per=choice(neuron,layer,output)", "hydra.sweep.dir=sweep")
    best = min(result["history"][result["best_step"]]["held_out_loss"] for result in results())
    assert yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())["best_value"] == best


@pytest.mark.slow
def test_a_sweep_with_ddp_leaves_rank_0s_files_only():
    write_project()
    output = drmad(*SWEEP, "trainer=ddp", "seed=0,1")
    (sweep,) = Path().glob("multirun/*/*")
    assert [path.parent.name for path in sorted(sweep.glob("*/result.json"))] == ["0", "1"]
    assert len(list(sweep.glob("*/csv/*"))) == output.count("Tuned 14 hyperparameters") == 2
    assert not Path("outputs").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("trainer=ddp hydra/launcher=joblib hydra.launcher.n_jobs=1", "JoblibLauncher cannot be combined with DDP"),
        ("trainer=ddp hydra/sweeper=optuna seed=choice(0,1)", "unseeded Optuna"),
        ("trainer=ddp trainer.devices=2,1", "cannot vary trainer.devices"),
    ],
)
def test_sweeps_that_would_hang_are_refused(arguments, cause):
    write_project()
    assert cause in run(*SWEEP, *arguments.split(), status=1)


@pytest.mark.parametrize("settings", ["trainer=ddp trainer.devices=1 trainer.num_nodes=2", "server.clients=3"])
@pytest.mark.slow
def test_the_command_runs_on_two_torchrun_nodes(settings):
    write_project()
    torchrun = ("-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}")
    job = ("-m", "lightning_drmad", *MINE, *settings.split())
    nodes = [
        start(*torchrun, "--local-addr=127.0.0.1", f"--node-rank={n}", *job, f"hydra.run.dir=node{n}") for n in (0, 1)
    ]
    assert ["Tuned 14 hyperparameters" in finish(node) for node in nodes] == [True, False]
    assert [path.name for path in Path().glob("node*")] == ["node0"]


def test_a_sweep_over_batch_size_tunes_the_rate_inside_each_job():
    (example,) = (text for text in blocks("docs/command.md", "console") if "batch_size" in text)
    run(*shlex.split(example)[1:], "trainer.max_steps=30", "model.optimizer.lr=1e-4", "figures.penalties=null")
    first, second = (result["settings"]["lr"] for result in results())
    assert first != second and min(first, second) > 1e-4
