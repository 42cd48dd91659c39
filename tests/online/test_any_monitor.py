"""A monitor with no gradient judges the weights, while gradients come from a loss."""

import logging
from functools import partial

import pytest
import torch

from lightning_drmad import L2, DrMAD, DrMADError, Exact, LearningRate, Online
from tests.support.models import Case, Net, seed, trainer
from tests.support.several import Classifier, ValidatesACopy, classes, plenty

pytestmark = pytest.mark.filterwarnings("ignore:(The penalty .* was still|The fit had only)")


def fit(gives, *callbacks, **options):
    return Case(partial(Classifier, gives), classes, {"max_steps": 100} | options).fit(*callbacks)[0]


@pytest.mark.parametrize(
    ("gives", "monitor", "source"),
    [
        ("logged", "val_f1", "'val/ce_loss'"),
        ("returned", "val_auroc", "the loss that validation returns"),
        ("nothing", "val_acc", "the training loss on validation batches"),
    ],
)
def test_it_tunes_as_under_the_loss_and_says_where_gradients_come_from(gives, monitor, source, caplog):
    fit("logged", by_loss := Online(monitor="val/ce_loss", average=False, max_cost=2))
    with caplog.at_level(logging.INFO, "lightning.pytorch.utilities.rank_zero"):
        fit(gives, online := Online(monitor=monitor, average=False, max_cost=2))
    assert f"{monitor!r} judges the weights, and gradients come from {source}" in caplog.text
    torch.testing.assert_close(dict(online.values), dict(by_loss.values), atol=1e-2, rtol=0)
    assert online.result.mode == "max" and online.result.settings["lr"] > 1e-3


@pytest.mark.parametrize("validates", [{}, {"limit_val_batches": 0}, {"val_check_interval": 4}])
def test_the_metrics_are_those_of_the_finished_model(validates):
    model = fit("logged", online := Online(monitor="val_f1"), **validates)
    (expected,) = trainer().validate(model, classes()[1], verbose=False)
    assert online.result.metrics == pytest.approx(expected) and len(expected) == 5
    assert online.result.verdict is None and "no control" in str(online.result) and "val_auroc" in str(online.result)


def test_trials_go_by_the_loss_even_if_the_monitor_has_a_gradient():
    class WithAMetric(Net):
        def validation_step(self, batch, batch_idx):
            self.log_dict({"val_loss": self.loss(batch), "val_mae": self.net(batch[0]).abs().mean()})

    case = Case(partial(WithAMetric, optimizer=partial(torch.optim.Adam, lr=1e-4)), plenty, {"max_steps": 100})
    case.fit(by_loss := Online({"lr": LearningRate()}))
    case.fit(by_metric := Online({"lr": LearningRate()}, monitor="val_mae"))
    assert by_metric.result.settings == by_loss.result.settings and by_loss.result.settings["lr"] > 1e-3


def test_the_monitor_and_not_the_loss_judges_the_average():
    class Prefers(Classifier):
        def on_train_batch_end(self, *_):
            self.raw = float(self.net[0].weight.detach().sum())

        def validation_step(self, batch, batch_idx):
            super().validation_step(batch, batch_idx)
            self.log("is_raw", float(getattr(self, "raw", 0) == float(self.net[0].weight.detach().sum())))

    for mode in ("min", "max"):
        Case(Prefers, classes, {"max_steps": 40}).fit(online := Online(monitor="is_raw", mode=mode))
        assert online.result.history[-1]["averaged"] == (mode == "min")


def test_a_score_of_unknown_direction_is_refused_before_training():
    with pytest.raises(DrMADError, match="whether higher is better"):
        fit("logged", Online(monitor="hits"))


def test_drmad_differentiates_the_loss():
    found = [DrMAD({"l2": L2()}, reverse=Exact(), monitor=name) for name in ("val/ce_loss", "val_f1", "val_f1")]
    for gives, drmad in zip(("logged", "logged", "nothing"), found):
        fit(gives, drmad, max_steps=6)
        torch.testing.assert_close(drmad.hypergradients, found[0].hypergradients)


@pytest.mark.parametrize("how", ["AveragedModel", "frozen", "in the optimizer"])
def test_validation_on_an_averaged_copy_is_tuned(how):
    case = Case(partial(ValidatesACopy, how), plenty, {"max_steps": 150})
    (plain, _), (tuned, _) = case.fit(), case.fit(online := Online())
    assert not any(entry["diverged"] for entry in online.result.history)
    assert online.result.metrics["val_loss"] == pytest.approx(case.validation_loss(tuned))
    assert case.validation_loss(tuned) < 0.6 * case.validation_loss(plain)
    assert not {id(p) for p in tuned.mean.parameters()} & {id(p) for p in tuned.net.parameters()}


def test_drmad_names_the_copy():
    seed()
    with pytest.raises(DrMADError, match="reads mean, an averaged copy of net"):
        trainer(DrMAD({"l2": L2()})).fit(ValidatesACopy("frozen"), *plenty())
