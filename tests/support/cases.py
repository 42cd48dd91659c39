"""Models, steps, data and training set-ups written with no thought of DrMAD."""

import random
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.callbacks import EarlyStopping, GradientAccumulationScheduler
from lightning.pytorch.utilities import CombinedLoader
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Dataset, IterableDataset, WeightedRandomSampler, default_collate
from torchmetrics import MeanSquaredError, SpearmanCorrCoef

from tests.support.models import INPUTS, OUTPUTS, Case, Net, examples, mlp, train_loader, val_loader


class Apply(nn.Module):
    def __init__(self, function, **layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleDict(layers)

    def forward(self, x):
        return self.function(x, **self.layers)


def network(build, **options):
    return Case(lambda: Net(build()), **options)


def images(*layers, features):
    return nn.Sequential(nn.Unflatten(1, (2, 2, 2)), *layers, nn.Tanh(), nn.Flatten(), nn.Linear(features, OUTPUTS))


def sequence(layer):
    def last_output(x, layer, head):
        output = layer(x.view(-1, 2, 4))
        return head((output[0] if isinstance(output, tuple) else output)[:, -1])

    return Apply(last_output, layer=layer, head=nn.Linear(4, OUTPUTS))


def embedding(**options):
    table = nn.Embedding(5, 6, **options)
    return Apply(
        lambda x, table, head: head(table((x.abs() * 2).long() % 5).mean(1).tanh()), table=table, head=nn.Linear(6, 2)
    )


def tied():
    first, second = nn.Linear(6, 6), nn.Linear(6, 6)
    second.weight = first.weight
    return mlp(first, nn.Tanh(), second)


def under_two_names():
    layer = nn.Linear(6, 6)
    return mlp(layer, nn.Tanh(), layer)


def partly_frozen():
    return mlp(nn.Linear(6, 6).requires_grad_(False), Apply(lambda x, unused: x, unused=nn.Linear(3, 3)))


def held_in_a_list():
    layer = nn.Linear(6, 6)
    block = Apply(lambda x, layer: layer(x).tanh() @ block.weights[0], layer=layer)
    block.weights = [layer.weight]
    return mlp(block)


def checkpointed(reentrant=False):
    block = nn.Sequential(nn.Linear(6, 6), nn.Dropout(0.2), nn.Tanh())
    return mlp(Apply(lambda x, block: checkpoint(block, x, use_reentrant=reentrant), block=block))


def attention(dropout):
    return sequence(nn.TransformerEncoderLayer(4, 2, 8, dropout=dropout, activation="gelu", batch_first=True))


def lazy():
    layers = nn.LazyLinear(6), nn.LazyBatchNorm1d(), nn.Dropout(0.2), nn.Tanh(), nn.LazyLinear(OUTPUTS)
    return nn.Sequential(nn.Dropout(0.1), *layers)


class ReturnsDict(Net):
    def training_step(self, batch, batch_idx):
        return {"loss": self.loss(batch), "size": len(batch[0])}


class SkipsBatches(Net):
    def training_step(self, batch, batch_idx):
        return None if batch_idx == 1 else self.loss(batch)


class Meter:
    def __init__(self):
        self.total, self.history = 0.0, []


class KeepsBooks(Net):
    def __init__(self):
        super().__init__()
        self.error, self.ranks, self.val_error = MeanSquaredError(), SpearmanCorrCoef(), MeanSquaredError()
        self.outputs, self.by_name, self.meter, self.seen = [], {"losses": []}, Meter(), 0

    def training_step(self, batch, batch_idx):
        prediction = self.net(batch[0])
        loss = nn.functional.mse_loss(prediction, batch[1])
        self.error(prediction, batch[1])
        self.ranks.update(prediction[:, 0].detach(), batch[1][:, 0])
        self.outputs.append(loss)
        self.by_name["losses"].append(loss.item())
        self.meter.total += loss.item()
        self.meter.history.append(batch_idx)
        self.seen += len(prediction)
        self.log_dict({"train_loss": loss, "error": self.error}, on_epoch=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.val_error.update(self.net(batch[0]), batch[1])
        self.outputs.append(self.loss(batch))
        self.log("val_loss", self.outputs[-1])

    def books(self):
        metrics = [self.error.sum_squared_error, self.error.total, self.val_error.total, *self.ranks.preds]
        return [*metrics, *self.outputs, *self.by_name["losses"], self.meter.total, *self.meter.history, self.seen]


class DependsOnProgress(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("temperature", torch.tensor(1.0))
        self.register_buffer("calls", torch.zeros(2))

    def on_train_epoch_start(self):
        self.annealed = 1 / (1 + self.current_epoch)
        self.temperature.mul_(0.9)

    def training_step(self, batch, batch_idx):
        self.calls += 1
        scale = 1 + 0.2 * self.current_epoch + 0.05 * self.global_step + 0.1 * batch_idx + 0.01 * float(self.calls[0])
        return self.loss(batch) * scale * (self.annealed + float(self.temperature)) / 2


class SwitchesModes(Net):
    def __init__(self):
        super().__init__(mlp(nn.Dropout(0.3)))

    def on_train_epoch_start(self):
        self.net[1].p = 0.1 * (1 + self.current_epoch)
        self.net[1].train(self.current_epoch != 1)


class TransfersBatches(Net):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return batch[0] * 0.5, batch[1]

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + (0.2 * torch.randn_like(batch[0]) if self.trainer.training else 0), batch[1]


class MixesUp(Net):
    def training_step(self, batch, batch_idx):
        share = np.random.beta(2, 2) * random.uniform(0.8, 1)
        return self.loss([share * part + (1 - share) * part.flip(0) for part in batch])


class AnnealsTheSharedLoss(Net):
    temperature, phase = 1.0, "warm"

    def on_train_epoch_start(self):
        self.phase = "main" if self.current_epoch else "warm"

    def on_train_epoch_end(self):
        self.temperature *= 0.7

    def loss(self, batch):
        return (
            super().loss(batch) * self.temperature * (1 + 0.1 * self.current_epoch) * (2 if self.phase == "warm" else 1)
        )


class ValidatesThroughHooks(Net):
    smoothing = 0.2

    def on_validation_start(self):
        self.smoothing, self.offset, self.kept = 0.0, self.net[0].weight.mean(), {"predictions": []}

    def on_validation_batch_start(self, batch, batch_idx, dataloader_idx=0):
        batch[0].mul_(0.8)

    def on_validation_end(self):
        self.smoothing = 0.2
        self.kept.clear()

    def loss(self, batch):
        return super().loss((batch[0], batch[1] * (1 - self.smoothing)))

    def validation_step(self, batch, batch_idx):
        prediction = (self.net(batch[0]) + self.offset).tanh()
        self.log("val_loss", (prediction - batch[1] * (1 - self.smoothing)).square().mean())
        prediction[prediction > 0] = 1
        self.kept["predictions"].append(prediction.numpy()[: len(self.trainer.val_dataloaders)])


class Bundle:
    def __init__(self, rows):
        self.x, self.y = default_collate(rows)


class ChangesItsBundle(Net):
    def loss(self, batch):
        batch.x = self.net(batch.x)
        return nn.functional.mse_loss(batch.x, batch.y)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), batch_size=len(batch.y))


class Reinitialises(Net):
    def on_train_start(self):
        nn.init.normal_(self.net[0].weight, std=0.3)


class SometimesUsesALayer(Net):
    def __init__(self):
        super().__init__(optimizer=partial(optim.Adam, lr=0.02))
        self.offset = nn.Parameter(torch.zeros(OUTPUTS))

    def training_step(self, batch, batch_idx):
        return self.loss((batch[0], batch[1] + self.offset) if batch_idx % 2 else batch)


@dataclass
class Pair:
    x: torch.Tensor
    y: torch.Tensor


def as_dict(rows):
    return dict(zip("xy", default_collate(rows)))


def as_dataclass(rows):
    return Pair(*default_collate(rows))


def as_nested(rows):
    x, y = default_collate(rows)
    return {"inputs": [x[:, :3], {"rest": x[:, 3:]}], "y": (y,), "name": "batch"}


def structured(collate, unpack):
    class Unpacks(Net):
        def loss(self, batch):
            return super().loss(unpack(batch))

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch), batch_size=len(unpack(batch)[0]))

    return Case(Unpacks, lambda: (train_loader(collate_fn=collate), DataLoader(examples(14, 2), 5, collate_fn=collate)))


class Module(LightningDataModule):
    def train_dataloader(self):
        return train_loader()

    def val_dataloader(self):
        return val_loader()


class Augmented(Dataset):
    def __init__(self, own_generator=False):
        self.rows, self.generator = examples(24, 1), torch.Generator().manual_seed(3) if own_generator else None

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        x, y = self.rows[index]
        return x + 0.3 * torch.randn(INPUTS, generator=self.generator) + 0.1 * np.random.rand() * random.random(), y


class Stream(IterableDataset):
    def __init__(self, count, number, noise):
        self.rows, self.noise = examples(count, number), noise

    def __iter__(self):
        return ((x + self.noise * torch.randn(INPUTS), y) for x, y in zip(*self.rows.tensors))


class TwoSources(Net):
    def training_step(self, batch, batch_idx):
        return sum(self.loss(part) for part in batch.values() if part is not None) / 2


def two_sources(mode):
    return Case(TwoSources, training_on(lambda: CombinedLoader({"a": train_loader(), "b": train_loader(12)}, mode)))


class Flips(Callback):
    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        batch[0].mul_(torch.rand(()) + 0.5)


def training_on(build):
    return lambda: (build(), val_loader())


def scheduled(build, interval, **config):
    def configure(parameters):
        optimizer = optim.SGD(parameters, lr=0.05, momentum=0.8)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": build(optimizer), "interval": interval, **config}}

    return optimizing(configure)


class OneCycle(Net):
    def configure_optimizers(self):
        optimizer = optim.AdamW(self.parameters())
        scheduler = lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def optimizing(optimizer, **options):
    return Case(lambda: Net(optimizer=optimizer), **options)


def in_groups(parameters):
    first, *rest = parameters
    return optim.SGD([{"params": [first], "lr": 0.1, "momentum": 0.5}, {"params": rest, "weight_decay": 0.1}], lr=0.03)


def with_a_zero_column():
    loader = train_loader()
    loader.dataset.tensors[0][:, 3] = 0
    return loader


OPTIMIZERS = {
    "sgd": partial(optim.SGD, lr=0.1),
    "sgd, momentum": partial(optim.SGD, lr=0.05, momentum=0.9),
    "sgd, dampening": partial(optim.SGD, lr=0.1, momentum=0.8, dampening=0.5),
    "sgd, nesterov and decay": partial(optim.SGD, lr=0.05, momentum=0.8, nesterov=True, weight_decay=0.05),
    "sgd, maximize": partial(optim.SGD, lr=0.005, momentum=0.5, maximize=True, weight_decay=0.1),
    "sgd, groups": in_groups,
    "sgd, foreach": partial(optim.SGD, lr=0.05, momentum=0.8, nesterov=True, foreach=True),
    "adam": partial(optim.Adam, lr=0.02),
    "adam, decay": partial(optim.Adam, lr=0.02, betas=(0.7, 0.9), weight_decay=0.05),
    "adam, amsgrad": partial(optim.Adam, lr=0.02, betas=(0.9, 0.6), amsgrad=True),
    "adam, maximize": partial(optim.Adam, lr=0.01, maximize=True, weight_decay=0.05),
    "adam, fused": partial(optim.Adam, lr=0.02, fused=True),
    "adamw": partial(optim.AdamW, lr=0.02, weight_decay=0.3),
    "rmsprop": partial(optim.RMSprop, lr=0.003),
    "rmsprop, all options": partial(optim.RMSprop, lr=0.003, alpha=0.9, momentum=0.6, centered=True, weight_decay=0.05),
    "adagrad": partial(optim.Adagrad, lr=0.05),
    "adagrad, all options": partial(
        optim.Adagrad, lr=0.05, lr_decay=0.1, weight_decay=0.05, initial_accumulator_value=0.1
    ),
}

CASES = {
    # Models
    "convolution": network(lambda: images(nn.Conv2d(2, 3, 2, padding=1), features=27)),
    "grouped convolution": network(lambda: images(nn.Conv2d(2, 4, 2, groups=2), features=4)),
    "transposed convolution": network(lambda: images(nn.ConvTranspose2d(2, 4, 2, groups=2), features=36)),
    "batch norm": network(lambda: mlp(nn.BatchNorm1d(6))),
    "batch norm, images": network(lambda: images(nn.Conv2d(2, 3, 1), nn.BatchNorm2d(3), nn.SiLU(True), features=12)),
    "batch norm, cumulative": network(lambda: mlp(nn.BatchNorm1d(6, momentum=None, affine=False))),
    "batch norm, twice a step": network(lambda: mlp(norm := nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 6), norm)),
    "batch norm, accumulated": network(lambda: mlp(nn.BatchNorm1d(6)), options={"accumulate_grad_batches": 3}),
    "instance norm": network(
        lambda: images(nn.Conv2d(2, 3, 1), nn.InstanceNorm2d(3, track_running_stats=True), features=12)
    ),
    "other norms": network(lambda: mlp(nn.LayerNorm(6), nn.GroupNorm(2, 6), nn.RMSNorm(6))),
    "weight norm": network(lambda: mlp(nn.utils.parametrizations.weight_norm(nn.Linear(6, 6)))),
    "relu": network(lambda: mlp(nn.ReLU(inplace=True), nn.Linear(6, 6))),
    "dropout": network(lambda: mlp(nn.Dropout(0.3))),
    "embedding": network(embedding),
    "embedding with padding": network(lambda: embedding(padding_idx=0)),
    "sparse embedding": Case(lambda: Net(embedding(sparse=True), partial(optim.SGD, lr=0.1))),
    "lstm": network(lambda: sequence(nn.LSTM(4, 4, 2, batch_first=True, dropout=0.2))),
    "gru": network(lambda: sequence(nn.GRU(4, 4, batch_first=True))),
    "transformer": network(lambda: attention(0.0)),
    "transformer, dropout": network(lambda: attention(0.1)),
    "tied weights": network(tied),
    "one submodule, two names": network(under_two_names),
    "frozen and unused parameters": network(partly_frozen, untrained=("net.2",)),
    "parameters in a list": network(held_in_a_list),
    "parameters outside the optimizer": optimizing(lambda parameters: optim.SGD(list(parameters)[:2], lr=0.1)),
    "lazy modules": network(lazy, options={"num_sanity_val_steps": 0}),
    "checkpointing": network(checkpointed),
    "reentrant checkpointing": network(lambda: checkpointed(reentrant=True)),
    "compiled submodule": network(lambda: torch.compile(mlp(), backend="aot_eager")),
    "compiled model": Case(lambda: torch.compile(Net(), backend="aot_eager")),
    # Steps
    "dict returned": Case(ReturnsDict),
    "skipped batches": Case(SkipsBatches),
    "skipped batches, accumulated": Case(SkipsBatches, options={"accumulate_grad_batches": 2}),
    "metrics and lists": Case(KeepsBooks),
    "epoch and step": Case(DependsOnProgress),
    "modes switched by epoch": Case(SwitchesModes),
    "transfer hooks": Case(TransfersBatches),
    "numpy and python randomness": Case(MixesUp),
    "validation through hooks": Case(ValidatesThroughHooks),
    "initialised in a hook": Case(Reinitialises),
    "a parameter used now and then": Case(SometimesUsesALayer),
    # Data
    "data module": Case(data=Module),
    "reloaded loaders": Case(data=Module, options={"reload_dataloaders_every_n_epochs": 1}),
    "dict batches": structured(as_dict, lambda b: (b["x"], b["y"])),
    "dataclass batches": structured(as_dataclass, lambda b: (b.x, b.y)),
    "nested batches": structured(
        as_nested, lambda b: (torch.cat([b["inputs"][0], b["inputs"][1]["rest"]], 1), b["y"][0])
    ),
    "batches of a custom class": Case(
        ChangesItsBundle, lambda: (train_loader(collate_fn=Bundle), DataLoader(examples(14, 2), 5, collate_fn=Bundle))
    ),
    "sampler": Case(
        data=training_on(lambda: train_loader(shuffle=False, sampler=WeightedRandomSampler(range(1, 25), 18)))
    ),
    "batch sampler": Case(
        data=training_on(lambda: DataLoader(examples(24, 1), batch_sampler=[[0, 5], [7, 2, 9], [4]]))
    ),
    "own batches": Case(
        data=training_on(lambda: DataLoader(examples(24, 1), None, sampler=list(torch.randperm(24).split(6))))
    ),
    "loader's generator": Case(data=training_on(lambda: train_loader(generator=torch.Generator().manual_seed(1)))),
    "augmentation": Case(
        lambda: Net(mlp(nn.Dropout(0.2))), training_on(lambda: DataLoader(Augmented(), 6, shuffle=True))
    ),
    "workers": Case(data=training_on(lambda: DataLoader(Augmented(), 4, shuffle=True, num_workers=2))),
    "persistent workers": Case(
        data=training_on(lambda: DataLoader(Augmented(), 4, shuffle=True, num_workers=2, persistent_workers=True)),
        options={"limit_train_batches": 4},
    ),
    "short last batch": Case(data=training_on(lambda: train_loader(20))),
    "several training loaders": two_sources("max_size_cycle"),
    "several training loaders, one runs out": two_sources("max_size"),
    "several validation loaders": Case(data=lambda: (train_loader(), [val_loader(), DataLoader(examples(4, 3), 3)])),
    "iterable datasets": Case(data=lambda: (DataLoader(Stream(24, 1, 0.2), 6), DataLoader(Stream(14, 2, 0), 5))),
    "dataset's own generator": Case(
        data=training_on(lambda: DataLoader(Augmented(True), 6)), drmad={"store_batches": True}
    ),
    "batch changed by a hook": Case(callbacks=lambda: [Flips()], drmad={"store_batches": True}),
    # Training
    **{name: optimizing(optimizer) for name, optimizer in OPTIMIZERS.items()},
    "scheduler by step": scheduled(lambda o: lr_scheduler.LambdaLR(o, lambda step: np.minimum(step / 4, 1)), "step"),
    "scheduler by epoch": scheduled(lambda o: lr_scheduler.StepLR(o, 1, 0.5), "epoch"),
    "scheduler on plateau": scheduled(
        lambda o: lr_scheduler.ReduceLROnPlateau(o, factor=0.3, patience=0, threshold=0.9), "epoch", monitor="val_loss"
    ),
    "scheduler cycling momentum": scheduled(lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.1, step_size_up=3), "step"),
    "one cycle": Case(OneCycle),
    "adam, zero column": optimizing(partial(optim.Adam, lr=0.02), data=training_on(with_a_zero_column)),
    "accumulation, short last window": Case(options={"accumulate_grad_batches": 3}),
    "accumulation schedule": Case(callbacks=lambda: [GradientAccumulationScheduler({0: 2, 2: 1})]),
    "clipping by norm": Case(options={"gradient_clip_val": 0.7}),
    "clipping by value": Case(options={"gradient_clip_val": 0.1, "gradient_clip_algorithm": "value"}),
    "clipping, adam, accumulated": optimizing(
        OPTIMIZERS["adam"], options={"gradient_clip_val": 0.5, "accumulate_grad_batches": 2}
    ),
    "early stopping": Case(options={"max_steps": 40}, callbacks=lambda: [EarlyStopping("val_loss", 10, patience=2)]),
    "batch limits": Case(options={"limit_train_batches": 3, "limit_val_batches": 2}),
    "validation never runs": Case(options={"check_val_every_n_epoch": 100, "num_sanity_val_steps": 0}),
    "one step": Case(options={"max_steps": 1}),
    "longer than the waypoints": network(lambda: mlp(nn.Dropout(0.1)), options={"max_steps": 70}),
}
