import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMAD, Exact
from tests.support.models import Case, Net, examples, loaders, relative_error, seed, train_loader, trainer, val_loader


def tuned(step=None, monitor="val_loss", **case):
    model = (
        type("Model", (Net,), {"validation_step": lambda self, batch, _: step(self, self.loss(batch))}) if step else Net
    )
    drmad = DrMAD({"l2": L2()}, reverse=Exact(), monitor=monitor)
    return drmad, Case(model, **case).fit(drmad)[1]


@pytest.mark.parametrize(
    ("step", "monitor"),
    [
        (lambda self, loss: loss, "val_loss"),
        (lambda self, loss: {"loss": loss}, "val_loss"),
        (lambda self, loss: {"loss": 2 * loss, "mse": loss}, "mse"),
        (lambda self, loss: self.log_dict({"val/mse": loss, "val_loss": 2 * loss}), "val/mse"),
        (lambda self, loss: self.log("val_loss", loss) or 2 * loss, "val_loss"),
        (lambda self, loss: self.log("val_loss", loss.item()) or loss, "val_loss"),
        (lambda self, loss: self.log("mse", loss, on_step=True, on_epoch=True), "mse_epoch"),
    ],
)
def test_every_way_of_giving_the_loss_is_the_same_objective(step, monitor):
    assert relative_error(tuned(step, monitor)[0].hypergradients, tuned()[0].hypergradients) < 1e-6


@pytest.mark.parametrize("options", [{}, {"batch_size": 1}, {"reduce_fx": "sum"}])
def test_it_is_averaged_as_lightning_averages_it(options):
    drmad, trainer = tuned(lambda self, loss: self.log("val_loss", loss, **options), options={"max_steps": 8})
    assert drmad.val_loss == pytest.approx(float(trainer.callback_metrics["val_loss"]), rel=1e-6)


def test_one_of_several_loaders_can_be_monitored():
    def two():
        return train_loader(shuffle=False), [DataLoader(examples(4, 3), 3), val_loader()]

    expected, _ = tuned(data=lambda: (train_loader(shuffle=False), val_loader()))
    found, _ = tuned(monitor="val_loss/dataloader_idx_1", data=two)
    assert relative_error(found.hypergradients, expected.hypergradients) < 1e-6


def test_replayed_steps_reach_no_logger(tmp_path):
    class Logs(Net):
        def training_step(self, batch, batch_idx):
            self.logger.log_metrics({"direct": 1.0}, self.global_step)
            return self.loss(batch)

    Case(Logs, options={"logger": CSVLogger(tmp_path, version=0)}).fit(DrMAD({"l2": L2()}, reverse=Exact()))
    rows = (tmp_path / "lightning_logs/version_0/metrics.csv").read_text().splitlines()
    assert sum(row.startswith("1.0") for row in rows) == 11


def test_the_trainer_and_model_are_left_unpatched():
    _, trainer = tuned()
    assert type(trainer.train_dataloader) is DataLoader
    assert not {"training_step", "process_dataloader"} & set(vars(trainer.strategy))
    assert "log" not in vars(trainer.lightning_module)
    assert torch.is_grad_enabled()


def test_a_learning_rate_search_before_the_fit_changes_nothing():
    seed()
    drmad, model = DrMAD({"l2": L2()}, reverse=Exact()), Net()
    model.lr, searched = 0.1, trainer(drmad)
    Tuner(searched).lr_find(model, *loaders(), num_training=20, update_attr=False)
    seed()
    Net()  # leaves the random stream where the plain fit starts
    searched.fit(model, *loaders())
    assert relative_error(drmad.hypergradients, tuned()[0].hypergradients) < 1e-6
