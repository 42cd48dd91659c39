"""Every fit starts alike, and what is left at the end is the chosen step's."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    LearningRateFinder,
    ModelCheckpoint,
    OnExceptionCheckpoint,
)
from torch.utils.data import DataLoader, Sampler, TensorDataset

from lightning_drmad import L2, DrMAD, DrMADWarning, MetaTrainer, load_values
from tests.meta.test_meta_trainer import STILL, Tested, column, tune
from tests.support.cases import Module
from tests.support.models import Case, Net, examples, l2_by_hand, loaders, relative_error, seed, trainer, val_loader

pytestmark = pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning")


class KeepsItsOptimizer(Net):
    def __init__(self):
        super().__init__()
        self.adam = torch.optim.Adam(self.parameters(), 0.05)
        self.decay = torch.optim.lr_scheduler.StepLR(self.adam, 1, 0.5)

    def configure_optimizers(self):
        return [self.adam], [self.decay]


def optimizer_in_a_closure():
    model = Net()
    adam = torch.optim.Adam(model.parameters(), 0.05)
    model.make_optimizer = lambda _: ([adam], [torch.optim.lr_scheduler.ExponentialLR(adam, 0.5)])
    return model


class ChangesItsData(Module):
    def __init__(self):
        super().__init__()
        self.order, self.rows, self.generator = list(range(24)), examples(24, 1), np.random.default_rng(0)

    def setup(self, stage):
        self.generator.shuffle(self.order)
        self.rows.tensors[0].div_(2)

    def train_dataloader(self):
        return DataLoader(TensorDataset(*self.rows[self.order[:18]]), 6)


class Rotates(Sampler):
    epoch = 0

    def __len__(self):
        return 24

    def __iter__(self):
        self.epoch += 1
        return iter(np.roll(range(24), self.epoch).tolist())


class Anneals(Callback):
    epochs = 0

    def on_train_epoch_start(self, trainer, pl_module):
        self.epochs += 1
        trainer.optimizers[0].param_groups[0]["lr"] = 0.05 / self.epochs


CARRIERS = {
    "optimizer and scheduler": Case(KeepsItsOptimizer),
    "optimizer in a closure": Case(optimizer_in_a_closure),
    "data module": Case(data=ChangesItsData),
    "sampler": Case(data=lambda: (DataLoader(examples(24, 1), 6, sampler=Rotates()), val_loader())),
    "callback": Case(callbacks=lambda: [Anneals()]),
}


@pytest.mark.parametrize("name", CARRIERS)
def test_every_step_repeats_the_plain_fit(name):
    case = CARRIERS[name]
    result, model, _ = tune(case.model, case.data, optimizer=STILL, options={"callbacks": case.callbacks()})
    expected, _ = case.plain_fit(l2_by_hand(result.hyperparameters))
    assert len(set(column(result, "val_loss"))) == 1
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


@pytest.mark.parametrize(("from_epoch", "warning"), [(0, "did not start alike: the first"), (2, "ended at other")])
def test_state_that_cannot_be_reset_is_noticed(from_epoch, warning):
    fits = []

    class Remembers(Net):
        def on_fit_start(self):
            fits.append(None)

        def training_step(self, batch, batch_idx):
            return self.loss(batch) * (1 + (self.current_epoch >= from_epoch) * len(fits) / 2)

    with pytest.warns(DrMADWarning) as caught:
        result, _, _ = tune(Remembers, steps=1, optimizer=STILL)
    assert any(warning in str(each.message) for each in caught)
    assert any(warning in text for entry in result.history for text in entry["warnings"])


def test_weights_attributes_and_checkpoints_are_the_chosen_steps():
    class Derives(Net):
        def on_train_end(self):
            self.size = float(self.net[0].weight.detach().norm())

    seed()
    model = Derives()
    factory = lambda: trainer(ModelCheckpoint("saved", "best", save_last=True), enable_checkpointing=True)  # noqa: E731
    tuner = MetaTrainer(factory, DrMAD({"l2": L2(init=0.5)}), 6, progress=False, patience=None)
    result = tuner.fit(model, *loaders())
    expected, _ = Case().plain_fit(l2_by_hand(result.hyperparameters))
    assert result.best_step > 0
    assert sorted(os.listdir("saved")) == ["best.ckpt", "last.ckpt"]
    torch.testing.assert_close(torch.load("saved/last.ckpt")["state_dict"], expected.state_dict())
    assert relative_error(load_values("saved/last.ckpt"), result.hyperparameters) == 0

    result, model, _ = tune(Derives, optimizer=lambda values: torch.optim.SGD(values, lr=30, maximize=True))
    assert result.best_step == 0
    assert model.size == pytest.approx(
        float(Case().plain_fit(l2_by_hand(result.hyperparameters))[0].net[0].weight.norm())
    )


def test_a_default_trainer_leaves_one_folder_and_saves_in_one_fit():
    saves = []

    class Counts(Net):
        def on_save_checkpoint(self, checkpoint):
            saves.append(self.trainer)

    MetaTrainer(lambda: Trainer(max_steps=8), DrMAD({"l2": L2()}), 2, progress=False).fit(Counts(), *loaders())
    assert os.listdir("lightning_logs") == ["version_0"]
    assert len(list(Path().glob("**/*.ckpt"))) == len(set(saves)) == 1


def test_a_hook_that_reads_the_checkpoint_finds_one():
    epochs = []

    class Reads(Net):
        def on_fit_end(self):
            epochs.append(torch.load(self.trainer.checkpoint_callback.best_model_path)["epoch"])

    tune(Reads, steps=1, optimizer=STILL, options={"enable_checkpointing": True, "max_steps": 8})
    assert epochs == [1, 1, 1]
    assert len(list(Path().glob("**/*.ckpt"))) == 1


@pytest.mark.parametrize("left_by", ["a requeue", "an exception"])
def test_a_checkpoint_that_lightning_would_resume_from_is_not_loaded(left_by, monkeypatch):
    def history(*callbacks):
        result, _, _ = tune(Tested, lambda: (*loaders(), val_loader(7)), options={"callbacks": list(callbacks)})
        return column(result, "val_loss"), column(result, "test_loss")

    expected = history()
    _, interrupted = Case(options={"max_steps": 4}).fit(DrMAD({"l2": L2(init=3.0)}))
    if left_by == "a requeue":
        interrupted.save_checkpoint("hpc_ckpt_1.ckpt")
        for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "1"}.items():
            monkeypatch.setenv(name, value)
        for name in ("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"):
            monkeypatch.setenv(name, "0")
        assert history() == expected
    else:
        interrupted.save_checkpoint("on_exception.ckpt")
        seed()
        factory = lambda: trainer(OnExceptionCheckpoint("."), enable_checkpointing=True)  # noqa: E731
        result = MetaTrainer(factory, DrMAD({"l2": L2(init=0.05)}), 3, progress=False).fit(Tested(), *loaders())
        assert column(result, "val_loss") == expected[0]


def test_a_learning_rate_finder_works_in_the_factory():
    class HasARate(Net):
        lr = 0.05

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), self.lr)

    def finder():
        return LearningRateFinder(num_training_steps=15, max_lr=0.1, update_attr=False)

    seed()
    data = DataLoader(examples(24, 1), 6), val_loader()
    tuner = MetaTrainer(lambda: trainer(finder()), DrMAD({"l2": L2()}), 1, progress=False)
    result = tuner.fit(model := HasARate(), *data)
    expected, _ = Case(HasARate, lambda: data, callbacks=lambda: [finder()]).plain_fit(
        l2_by_hand(result.hyperparameters)
    )
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


def test_a_second_tuning_says_where_it_starts():
    tuner = MetaTrainer(trainer, drmad := DrMAD({"l2": L2(init=0.5)}), 2, progress=False)
    first = tuner.fit(Net(), *loaders())
    with pytest.warns(DrMADWarning, match="starts from the values that the last one left"):
        second = tuner.fit(Net(), *loaders())
    assert second.history[0]["value_mean"] == first.history[first.best_step]["value_mean"]
    drmad.values = {}
    assert tuner.fit(Net(), *loaders()).history[0]["value_mean"] == first.history[0]["value_mean"]
