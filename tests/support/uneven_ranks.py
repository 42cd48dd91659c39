"""`Online` on two ranks that see different things, as programs: `python -m tests.support.uneven_ranks NAME`."""

import math
import os
import signal
import sys
import warnings
from datetime import timedelta
from functools import partial

import torch
import torchmetrics
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, Subset

from lightning_drmad import L2, Attribute, DrMAD, DrMADError, ExampleWeights, LearningRate, Online
from lightning_drmad.base import ranks
from tests.online.values.test_stability import Weighted
from tests.support.cases import Stream
from tests.support.models import Net, examples, mlp, seed, trainer

FAST_SGD = partial(torch.optim.SGD, lr=0.1, momentum=0.8)


def rank():
    return int(os.environ["RANK"])


def fit(model, callback, val, *callbacks, strategy=None, checkpoint=None, **options):
    seed()
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    strategy = DDPStrategy(timeout=timedelta(seconds=30), **strategy or {})
    fitted = trainer(callback, *callbacks, devices=local, num_nodes=2 // local, strategy=strategy, **options)
    rows = examples(48, 1)  # unshuffled, because Lightning repeats the first epoch's order after resuming
    train = DataLoader(rows, 6, sampler=DistributedSampler(rows, 2, rank(), shuffle=False))
    fitted.fit(model := model(), train, val, ckpt_path=checkpoint)
    return model, fitted


def online(model, val=None, declared=None, **options):
    callback = Online({"l2": L2(init=0.05)} if declared is None else declared or None, max_cost=math.inf)
    model, fitted = fit(
        model, callback, DataLoader(examples(18, 2), 6) if val is None else val, **{"max_steps": 24} | options
    )
    history = callback.result.history
    return {
        "values": callback.values | model.state_dict(),
        "skipped": [entry["warnings"][0] for entry in history if entry["diverged"]],
        "objective": history[-1]["val_loss"],
        "logged": float(fitted.callback_metrics["val_loss"]),
    }


class Contrasts(Net):
    def loss(self, batch):
        keys = self.all_gather(self.net(batch[0].flip(1)), sync_grads=True).flatten(0, 1)
        labels = torch.arange(len(batch[0])) + self.global_rank * len(batch[0])
        return nn.functional.cross_entropy(self.net(batch[0]) @ keys.T, labels)


class GathersAtTheEnd(Net):
    def on_validation_epoch_start(self):
        self.errors = []

    def validation_step(self, batch, batch_idx):
        self.errors.append(self.net(batch[0]) - batch[1])

    def on_validation_epoch_end(self):
        self.log("val_loss", self.all_gather(torch.cat(self.errors)).square().mean((0, 1)).sqrt().sum())


class RootMeanSquare(Net):
    def __init__(self):
        super().__init__()
        self.error = torchmetrics.MeanSquaredError(squared=False)

    def validation_step(self, batch, batch_idx):
        self.error.update(self.net(batch[0]), batch[1])
        self.log("val_loss", self.error)


class OwnShards(DistributedSampler):
    """A sampler that the library cannot know."""


def failing(error):
    errors = [error]

    class OneRankFails(Net):
        def validation_step(self, batch, batch_idx):
            if self.global_rank == 1 and self.global_step == 6 and errors:
                raise errors.pop()
            super().validation_step(batch, batch_idx)

    return OneRankFails


class Branches(Net):
    """Only rank 0 uses the batch normalisation."""

    def __init__(self):
        super().__init__(mlp(nn.BatchNorm1d(6)))

    def training_step(self, batch, batch_idx):
        hidden = self.net[0](batch[0])
        return nn.functional.mse_loss(self.net[2 if self.global_rank else 1 :](hidden), batch[1])


def slow():
    return Net(mlp(nn.BatchNorm1d(6), nn.Dropout(0.1)), partial(torch.optim.Adam, lr=1e-3))


def refusal(run):
    try:
        run()
    except DrMADError as error:
        return str(error)


def everything():
    rows, padded = examples(23, 2), DrMAD({"l2": L2(init=0.05)})
    fit(Contrasts, padded, DataLoader(examples(18, 2), 6))
    return {
        "plain": online(Net),
        "all_gather with a padding batch": online(Contrasts),
        "the same under DrMAD": padded.hypergradients,
        "all_gather in a hook": online(GathersAtTheEnd, DataLoader(examples(24, 2), 6)),
        **{
            sampler.__name__: online(RootMeanSquare, DataLoader(rows, 5, sampler=sampler(rows, 2, rank())))
            for sampler in (DistributedSampler, OwnShards)
        },
        "an error": online(failing(KeyError("the cause"))),
        "out of memory": online(failing(torch.OutOfMemoryError("CUDA out of memory."))),
        "the default": online(slow, DataLoader(examples(200, 2), 10), {}),
        "a branch": online(Branches, strategy={"find_unused_parameters": True}),
        "example weights": online(Net, declared={"x": ExampleWeights(), "g": ExampleWeights(groups=[0, 1] * 24)}),
        "a loss weight": online(partial(Weighted, optimizer=FAST_SGD), declared={"w": Attribute("number")}),
        "post-local SGD": refusal(partial(online, Net, strategy={"model_averaging_period": 4})),
        "sharded stream": refusal(partial(online, RootMeanSquare, DataLoader(Stream(12, rank(), 0), 6))),
    }


def apart():
    """One rank fails while the other waits for it in the model's own collective."""

    class FailsBeforeGathering(Contrasts):
        def validation_step(self, batch, batch_idx):
            if self.global_rank == 1 and self.global_step == 6:
                raise KeyError("the cause")
            super().validation_step(batch, batch_idx)

    ranks._LEAST_PATIENCE = 1.0
    online(FailsBeforeGathering)


class Kills(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_rank == 1 and trainer.global_step == 14:
            os.kill(os.getpid(), signal.SIGKILL)


def swept(how="whole"):
    callback = Online({"lr": LearningRate(), "l2": L2(), "rows": ExampleWeights()}, max_cost=math.inf)
    callbacks = [ModelCheckpoint(how, "{step}", save_top_k=-1), *[Kills()] * (how == "killed")]
    options = {
        "max_steps": 40,
        "enable_checkpointing": True,
        "checkpoint": "killed/step=12.ckpt" * (how == "resumed") or None,
    }
    model, _ = fit(Net, callback, DataLoader(Subset(examples(30, 2), range(25)), 5), *callbacks, **options)
    return callback.values | model.state_dict()


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    torch.save(globals()[sys.argv[1]](*sys.argv[2:]), f"found{rank()}.pt")
