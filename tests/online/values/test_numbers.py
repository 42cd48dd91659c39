"""What a sweep would tune, tuned in one fit or by the outer loop, and how the outcome reaches the user."""

import csv
import logging
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn, optim
from torch.utils.data import DataLoader

from lightning_drmad import (
    L2,
    Attribute,
    DrMAD,
    DropoutRate,
    Frozen,
    LearningRate,
    MetaTrainer,
    Online,
    WeightDecay,
    write_report,
)
from tests.report.test_report import Page
from tests.support.models import WITHOUT_CODE, Case, Net, examples, flat, mlp, seed, train_loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore:The penalty")


class Hindered(Net):
    """Each of its numbers does harm: the rate is too low, and the others pull the outputs away from the targets."""

    def __init__(self, rate=1e-3):
        super().__init__(mlp(nn.Dropout(0.5)), partial(optim.AdamW, lr=rate, weight_decay=1.0))
        self.hparams.pull = 1.0

    def training_step(self, batch, batch_idx):
        self.log("pull", self.hparams.pull)
        return self.loss(batch) + self.hparams.pull * (self.net(batch[0]) - 1).square().mean()


def rows():
    return train_loader(480, batch_size=24), DataLoader(examples(96, 2), 24)


def everything():
    return {"lr": LearningRate(), "decay": WeightDecay(), "dropout": DropoutRate(), "pull": Attribute("hparams.pull")}


CASE = Case(Hindered, rows, {"max_steps": 200, "limit_val_batches": 0})


def test_each_number_moves_the_right_way_and_is_logged_and_reported():
    model, _ = CASE.fit(online := Online(everything(), max_cost=3), options={"logger": CSVLogger(".", version=0)})
    settings = online.result.settings
    assert settings["lr"] > 3e-3 and settings["decay"] < 0.5
    assert settings["dropout/net.1"] < 0.3 and settings["pull"] < 0.25
    tuned, plain = (each.eval().loss(examples(500, 3).tensors) for each in (model, CASE.fit()[0]))
    assert tuned < 0.5 * plain
    with Path("lightning_logs/version_0/metrics.csv").open() as file:
        logged = list(csv.DictReader(file))
    assert {key: float(logged[-1][f"meta/settings/{key}"]) for key in settings} == pytest.approx(settings)
    write_report(online.result, "report.html")
    texts = Page("report.html").texts
    assert texts[texts.index("pull") :][:3] == ["pull", "1", f"{settings['pull']:.3g}"]


def test_with_nothing_declared_it_finds_what_there_is_and_says_so(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    with caplog.at_level(logging.INFO, "lightning.pytorch.utilities.rank_zero"):
        CASE.fit(online := Online(), options={"max_steps": 60})
    assert online.result.kinds == {"lr": "LearningRate", "dropout": "DropoutRate", "l2": "L2"}
    assert "Online is tuning lr (from 0.001), dropout (from 0.5), l2 (14 values)." in caplog.text
    assert f"lr: 0.001 -> {online.result.settings['lr']:.3g}" in caplog.text
    explicit = Frozen({"lr": LearningRate(knots=1), "dropout": DropoutRate()}, values=without_penalties(online.values))
    fits = (Case(Hindered).fit(each)[0] for each in (explicit, Frozen(values=without_penalties(online.values))))
    assert torch.equal(*(flat(model.state_dict()) for model in fits))


def without_penalties(values):
    return {key: value for key, value in values.items() if not key.startswith("l2")}


def test_a_resumed_fit_ends_as_the_whole_one_does():
    case = Case(Hindered, lambda: (train_loader(240, batch_size=24, shuffle=False), rows()[1]), {"max_steps": 60})

    def reseeding(model):  # Lightning does not store the random state
        model.on_train_epoch_start = lambda: seed(model.current_epoch)

    keep = ModelCheckpoint("kept", "{epoch}", save_top_k=-1)
    whole, _ = case.fit(first := Online(everything()), keep, prepare=reseeding, options={"enable_checkpointing": True})
    resumed, _ = case.fit(
        again := Online(everything()), prepare=reseeding, ckpt_path="kept/epoch=1.ckpt", **WITHOUT_CODE
    )
    assert again.result.settings == first.result.settings != first.result.history[0]["settings"]
    assert torch.equal(flat(resumed.state_dict()), flat(whole.state_dict()))


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
def test_the_outer_loop_takes_them_all_under_the_default_reverse_pass():
    seed()
    factory = partial(trainer, max_steps=40, limit_val_batches=0)
    result = MetaTrainer(factory, DrMAD(everything() | {"l2": L2()}), 2, progress=False).fit(Hindered(), *rows())
    untuned, warm, last = (entry["settings"] for entry in result.history)
    assert untuned == {"lr": 1e-3, "decay": 1.0, "dropout/net.1": 0.5, "pull": 1.0}
    assert last["lr"] == warm["lr"] > 3e-3 and last["pull"] < warm["pull"] < 1
    assert last["decay"] != warm["decay"] and last["dropout/net.1"] != warm["dropout/net.1"]
    assert result.best_step > 0 and result.settings == result.history[result.best_step]["settings"]


def test_the_steps_that_take_a_difference_leave_no_trace():
    class Counts(Hindered):
        steps = 0

        def training_step(self, batch, batch_idx):
            self.steps += 1
            self.log("count", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
            return super().training_step(batch, batch_idx)

    model, fitted = Case(Counts, rows, {"max_steps": 20}).fit(online := Online(everything()))
    assert model.steps == fitted.callback_metrics["count"] == 20 and online.result.settings["pull"] != 1
