import collections
import warnings
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMAD, DrMADError, DrMADWarning, Exact, MetaTrainer, Online
from lightning_drmad.objective import gathering
from tests.support.cases import AnnealsTheSharedLoss
from tests.support.habits import OBJECTIVES, centred, validating, with_methods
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


@pytest.mark.parametrize("steps", [7, 8])
@pytest.mark.parametrize("callback", [DrMAD, Online])
def test_a_difference_from_lightnings_own_figure_is_flagged_even_in_mid_epoch(callback, steps):
    def logs_twice(self, loss):
        self.log("val_loss", loss)
        self.log("val_loss", 2 * loss)

    with pytest.warns(DrMADWarning, match="Lightning logged val_loss"):
        validating(logs_twice, case={"options": {"max_steps": steps}}).fit(callback({"l2": L2()}))


@pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning")
def test_random_validation_is_differentiated_at_lightnings_own_draw(float64):
    def step(self, batch, batch_idx):
        self.log("val_loss", self.loss((batch[0] + torch.randn_like(batch[0]), batch[1])))

    def data():
        return train_loader(), DataLoader(examples(14, 2), 5, shuffle=True)

    case = with_methods(validation_step=step, case={"options": {"max_steps": 12}, "data": data})
    drmad = DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
    case.fit(drmad)

    def logged(values):
        return float(case.plain_fit(l2_by_hand(values))[1].callback_metrics["val_loss"])

    assert drmad.val_loss == pytest.approx(logged(drmad.values), rel=1e-9)
    assert_matches_finite_differences(logged, drmad.values, drmad.hypergradients, 1e-6)


def test_a_returned_loss_does_not_stand_in_for_one_logged_elsewhere():
    def elsewhere(self):
        self.log("val_loss", 3.0)

    case = validating(lambda self, loss: loss, on_train_epoch_end=elsewhere, case={"options": {"max_steps": 8}})
    with pytest.raises(DrMADError, match=r"logged outside validation.*monitor='loss'"):
        case.fit(DrMAD({"l2": L2()}))
    with pytest.warns(DrMADWarning, match="logged outside validation"):
        case.fit(Online({"l2": L2()}))
    drmad = DrMAD({"l2": L2()}, monitor="loss")
    model, _ = case.fit(drmad)
    assert drmad.val_loss == pytest.approx(Case().validation_loss(Net(model.net)))


@pytest.mark.parametrize(
    "name", ["root mean square", "list of losses", "tensor from a callback", "tensor cached by the first batch"]
)
def test_a_graph_cut_to_save_memory_gives_the_same_hypergradient(name, float64, monkeypatch):
    class Gathers(OBJECTIVES[name].model):
        def __init__(self):
            super().__init__()
            self.net.insert(1, nn.BatchNorm1d(6))

        def log(self, name, value):
            super().log(name, value, **{"reduce_fx": "max"} if "tensor" in case_name else {})

    case_name, found = name, []
    for largest in (gathering.LARGEST_GRAPH, 0):
        monkeypatch.setattr(gathering, "LARGEST_GRAPH", largest)
        found.append(DrMAD({"l2": L2()}, reverse=Exact()))
        replace(OBJECTIVES[name], model=Gathers).fit(found[-1])
    assert relative_error(found[1].hypergradients, found[0].hypergradients) < 1e-10


def test_the_held_out_part_of_a_metric_is_an_epoch_of_its_own():
    def history(case):
        seed()
        tuner = MetaTrainer(trainer, DrMAD({"l2": L2()}), 0, progress=False)
        return tuner.fit(case.model(), train_loader(), val_loader(25)).history[0]

    root, square = history(OBJECTIVES["root mean square"]), history(Case())
    assert root["warnings"] == []
    assert [root[part] ** 2 for part in ("val_loss", "held_out_loss")] == pytest.approx(
        [square["val_loss"], square["held_out_loss"]], rel=1e-5
    )


@pytest.mark.parametrize("callback", [DrMAD, Online])
def test_hooks_run_in_pairs_and_the_others_not_at_all(callback, capsys):
    calls = collections.Counter()

    class Paired(Callback):
        def on_validation_start(self, *_):
            calls["start"] += 1

        def on_validation_end(self, *_):
            calls["end"] += 1
            print("validated")

    class Reports(Callback):
        def on_validation_epoch_end(self, *_):
            calls["report"] += 1

    Case(callbacks=lambda: [Paired(), Reports()]).fit(callback({"l2": L2()}))
    assert calls["start"] == calls["end"] > calls["report"] == capsys.readouterr().out.count("validated") == 3


@pytest.mark.parametrize("callback", [DrMAD, Online])
def test_a_tensor_that_training_computes_for_validation_is_said_not_to_be_followed(callback):
    def centre(self, *_):
        self.centre = self.net(examples(9, 4).tensors[0]).mean(0).detach()

    def case(hook):
        return with_methods(lambda: {"centre": torch.zeros(2)}, validation_step=centred, **{hook: centre})

    with pytest.warns(DrMADWarning, match=r"reads centre.*on_validation_start"):
        case("on_train_batch_end").fit(callback({"l2": L2()}))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Validation reads")
        case("on_validation_start").fit(callback({"l2": L2()}))
