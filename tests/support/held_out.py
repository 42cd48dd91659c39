"""A model that notes which examples it meets in which mode, and the jobs that run it and a budget in two ranks."""

import os

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import MetaTrainer, Online
from tests.support.models import Net, examples, mlp, seed, trainer
from tests.support.several import SLOW_ADAM, Classifier, Gan, OneLoss, classes, plenty

#: The indices of the examples, by whether the model was training.
seen = {True: set(), False: set()}


def numbered():
    return TensorDataset(*examples(200, 1).tensors, torch.arange(200))


class Numbered(Net):
    def __init__(self):
        super().__init__(mlp(nn.Dropout(0.1)), SLOW_ADAM)

    def loss(self, batch):
        seen[self.training].update(batch[2].tolist())
        return super().loss(batch[:2])

    def training_step(self, batch, batch_idx):
        self.log("trains", float(self.training))
        return self.loss(batch)


def in_two_ranks():
    def fit(model, data, online, strategy="ddp"):
        seed()
        trainer(online, max_steps=-1, max_epochs=6, devices=2, strategy=strategy).fit(model := model(), *data)
        assert not any(entry["diverged"] for entry in online.result.history), online.result.history
        return dict(online.values) | model.state_dict()

    def new_trainer():
        best = ModelCheckpoint("best", monitor="val_f1", mode="max")
        return trainer(best, max_steps=40, devices=2, strategy="ddp", enable_checkpointing=True)

    found = {
        "held out": fit(Numbered, [DataLoader(numbered(), 10, shuffle=True)], Online(held_out=0.2)),
        "one loss": fit(OneLoss, plenty(), Online(max_cost=3)),
        "game": fit(Gan, plenty(), Online(monitor="val_distance"), "ddp_find_unused_parameters_true"),
    }
    seed()
    result = MetaTrainer(new_trainer, Online(monitor="val_f1"), fits=3).fit(model := Classifier(), *classes())
    found["budget"] = result.hyperparameters | model.state_dict()
    return found, result.verdict, {training: sorted(rows) for training, rows in seen.items()}


if __name__ == "__main__":
    torch.save(in_two_ranks(), f"found{os.environ['RANK']}.pt")
