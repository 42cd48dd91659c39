"""The outer loops and the command under `pytorch_lightning`, and with a compiled model."""

import csv
from pathlib import Path

import lightning.pytorch
import pytest
import pytorch_lightning
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_drmad import (
    L2,
    DrMAD,
    DrMADError,
    DrMADMixin,
    Free,
    Frozen,
    HyperparameterServer,
    MetaTrainer,
    compare_to_exact,
)
from tests.support import cases, models
from tests.support.command import losses, results, run
from tests.support.packages import needs_compiled_modules, old_cases, old_models
from tests.support.processes import python
from tests.support.project import MINE, MODULE, write_project


def model_of(support):
    class Model(DrMADMixin, support.Net):
        def configure_hyperparameters(self):
            return {"l2": L2(init=0.05), "gain": Free(1.0)}

        def training_step(self, batch, batch_idx):
            return self.hyper["gain"] * self.loss(batch)

        def test_step(self, batch, batch_idx):
            self.log("test_loss", self.loss(batch))

    support.seed()
    return Model()


def meta_trainer(support, data, model, **settings):
    tuner = MetaTrainer(support.trainer, DrMAD(), 2, progress=False, **settings)
    result = tuner.fit(model, data.Module(), test_dataloaders=support.val_loader(7), resplit=True)
    return [entry["test_loss"] for entry in result.history]


def server(support, data, model):
    clients = [support.train_loader(12), support.train_loader(18)]
    tuner = HyperparameterServer(support.trainer, DrMAD(), 1, progress=False)
    return tuner.fit(model, clients, support.val_loader(), pooled_dataloader=support.train_loader()).hyperparameters


def comparison(support, data, model):
    return compare_to_exact(support.trainer, DrMAD(), model, datamodule=data.Module()).norm_ratio


def frozen(support, data, model):
    support.trainer(Frozen(values={"gain": torch.tensor(0.5)})).fit(model, data.Module())
    return list(model.parameters())


@pytest.mark.parametrize("way", [meta_trainer, server, comparison, frozen])
@pytest.mark.slow
def test_the_result_is_the_same_under_either_package_and_compiled(way):
    expected = way(models, cases, model_of(models))
    torch.testing.assert_close(way(old_models, old_cases, model_of(old_models)), expected, rtol=0, atol=0)
    needs_compiled_modules()
    compiled = torch.compile(model_of(old_models), backend="eager")
    torch.testing.assert_close(way(old_models, old_cases, compiled), expected)


def test_the_old_packages_tensorboard_logger_gets_histograms():
    logger = pytorch_lightning.loggers.TensorBoardLogger(".", version="")
    meta_trainer(old_models, old_cases, model_of(old_models), logger=logger)
    assert "meta/values/l2/net.0.weight" in EventAccumulator(logger.log_dir).Reload().Tags()["histograms"]


@pytest.mark.parametrize("package", [lightning.pytorch, pytorch_lightning])
def test_each_package_takes_the_callback_for_its_own(package):
    drmad = DrMAD({"l2": L2()})
    assert drmad in package.Trainer(callbacks=drmad).callbacks


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (old_models, cases, "Trainer comes from lightning.pytorch, but the model from pytorch_lightning"),
        (models, old_cases, "Trainer comes from lightning.pytorch, but the DataModule from pytorch_lightning"),
    ],
)
def test_a_mixture_is_refused_with_both_names(model, data, message):
    with pytest.raises(DrMADError, match=message):
        meta_trainer(models, data, model_of(model))


def test_importing_the_library_leaves_lightnings_messages_in_the_users_package():
    program = (
        "import lightning.pytorch as pl, logging; from lightning_drmad import DrMAD;"
        "logging.getLogger('lightning.pytorch').setLevel(logging.ERROR); pl.Trainer(logger=False)"
    )
    assert "GPU available" not in python("-c", program)


def test_an_untested_version_is_refused(monkeypatch):
    monkeypatch.setattr(pytorch_lightning, "__version__", "1.9.5")
    with pytest.raises(DrMADError, match=r"pytorch_lightning 1\.9\.5 is not supported.*2\.3 to 2\.6"):
        frozen(old_models, old_cases, model_of(old_models))


@pytest.mark.slow
def test_the_command_follows_the_models_package():
    write_project()
    run(*MINE, "hydra.run.dir=new")
    old = (
        "from tests.support.packages import old_cases, old_models\nModule, Tested = old_cases.Module, old_models.Net\n"
    )
    checks = """
    def on_fit_start(self):
        assert self.logger.__class__.__module__.startswith("pytorch_lightning")
"""
    source = MODULE.replace("class Model(Tested):", f"{old}class Model(Tested):{checks}")
    Path("mine.py").write_text(source)
    run(*MINE, "hydra.run.dir=old")
    assert losses(results("old")[0]) == losses(results("new")[0])
    rows = csv.DictReader(Path("old/csv/version_0/metrics.csv").read_text().splitlines())
    assert [row["meta/step"] for row in rows if row["meta/step"]] == ["0", "1", "2"]
    output = run(*MINE, "data._target_=tests.support.cases.Module", status=1)
    assert "DataModule comes from lightning.pytorch, but the model from pytorch_lightning" in output
