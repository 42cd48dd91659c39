"""Nothing is lost to Ctrl-C or to a logger."""

import contextlib
from functools import partial
from pathlib import Path

import pytest
import wandb
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger, WandbLogger

from lightning_drmad import L2, DrMAD, DrMADWarning, MetaTrainer, Online, write_report
from tests.online.test_online import lasting, tuned
from tests.support.models import Case, Net, loaders, relative_error, trainer
from tests.support.wandb_files import offline_runs

pytestmark = pytest.mark.filterwarnings("ignore:The penalty .* was still")


class CtrlC(Callback):
    def __init__(self, is_due):
        self.is_due = is_due

    def on_train_batch_end(self, trainer, *_):
        if self.is_due(trainer):
            raise KeyboardInterrupt


def test_the_result_of_online_survives_ctrl_c():
    online = Online({"l2": L2()}, max_cost=5)
    with contextlib.suppress(SystemExit):  # how newer versions of Lightning end an interrupted fit
        lasting(80).fit(online, CtrlC(lambda trainer: trainer.global_step == 50))
    *updates, end = online.result.history
    assert len(updates) > 5
    assert (end["training_steps"], "interrupted" in end["warnings"][0]) == (50, True)
    assert relative_error(online.result.hyperparameters, online.values) == 0
    write_report(online.result, "report.html")
    assert "interrupted" in Path("report.html").read_text()


def test_the_result_of_meta_trainer_survives_ctrl_c():
    def is_due(_):
        return tuner.result is not None and len(tuner.result.history) == 3

    tuner = MetaTrainer(lambda: trainer(CtrlC(is_due)), DrMAD({"l2": L2()}), progress=False)
    with pytest.raises((SystemExit, KeyboardInterrupt)):
        tuner.fit(Net(), *loaders())
    assert [entry["step"] for entry in tuner.result.history] == [0, 1, 2]
    write_report(tuner.result, "report.html")


class FullDisk(CSVLogger):
    def log_metrics(self, metrics, step=None):
        if "meta/step" in metrics:
            raise OSError("No space left on device")


def test_a_loggers_failure_costs_nothing_but_its_own_record():
    expected = tuned(lasting(40)).values
    with pytest.warns(DrMADWarning, match="logger failed.*No space"):
        assert relative_error(tuned(lasting(40, logger=FullDisk("logs"))).result.hyperparameters, expected) == 0
    tuner = partial(MetaTrainer, trainer, steps=1, progress=False)
    with pytest.warns(DrMADWarning, match="logger failed"):
        assert len(tuner(DrMAD({"l2": L2()}), logger=FullDisk("logs")).fit(Net(), *Case().data()).history) == 2


@pytest.mark.filterwarnings("error:The logger failed")
def test_any_id_of_a_wandb_run_gives_a_name_for_its_artifact(monkeypatch, tmp_path):
    for name in ("DATA", "CACHE", "CONFIG"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path))
    try:
        tuned(lasting(20, logger=WandbLogger(id="lr=0.05", offline=True)))
    finally:
        wandb.finish()
        wandb.teardown()
    (run,) = offline_runs(tmp_path)
    assert [artifact.name for artifact in run.of("artifact")] == ["values-lr-0.05"]
