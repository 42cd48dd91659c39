import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader
from torchmetrics import MeanMetric

from lightning_drmad import L2, DrMAD, DrMADWarning, Exact
from tests.support.cases import AnnealsTheSharedLoss
from tests.support.models import (
    Case,
    Net,
    assert_matches_finite_differences,
    examples,
    l2_by_hand,
    loaders,
    relative_error,
    seed,
    train_loader,
    trainer,
    val_loader,
)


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


def test_it_is_taken_in_the_epoch_that_lightning_validated_in(float64):
    case, drmad = Case(AnnealsTheSharedLoss, options={"max_steps": 12}), DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
    case.fit(drmad)

    def logged(values):
        return float(case.plain_fit(l2_by_hand(values))[1].callback_metrics["val_loss"])

    assert_matches_finite_differences(logged, drmad.values, drmad.hypergradients, 1e-6)


def test_a_loader_that_logs_another_name_steers_nothing():
    class Both(Net):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            self.log(("test_loss", "val_loss")[dataloader_idx], loss := self.loss(batch), add_dataloader_idx=False)
            return loss

    drmad = DrMAD({"l2": L2()})
    _, fitted = Case(Both, lambda: (train_loader(), [DataLoader(examples(4, 3), 3), val_loader()])).fit(drmad)
    assert drmad.val_loss != pytest.approx(float(fitted.callback_metrics["test_loss"]))
    assert drmad.val_loss == pytest.approx(Case().validation_loss(Net(fitted.lightning_module.net)))


def test_a_mean_metric_works_if_the_loss_is_returned_too():
    class Averages(Net):
        def __init__(self):
            super().__init__()
            self.mean = MeanMetric()

        def validation_step(self, batch, batch_idx):
            self.mean(loss := self.loss(batch))
            self.log("val_loss", self.mean)
            return loss

    drmad = DrMAD({"l2": L2()})
    _, fitted = Case(Averages, options={"max_steps": 8}).fit(drmad)
    assert drmad.val_loss == pytest.approx(float(fitted.callback_metrics["val_loss"]))


def test_a_difference_from_lightnings_own_figure_is_flagged():
    class Scales(Callback):
        def on_validation_batch_start(self, trainer, pl_module, batch, *_):
            batch[0].mul_(3)

    with pytest.warns(DrMADWarning, match="Lightning logged val_loss"):
        tuned(options={"max_steps": 8}, callbacks=lambda: [Scales()])
