"""A tiny regression task, and plain Lightning fits of it to compare against."""

import inspect
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

INPUTS, OUTPUTS = 8, 2
#: Makes Lightning load a checkpoint without running code, in the versions that can be told to.
WITHOUT_CODE = {"weights_only": True} if "weights_only" in inspect.signature(Trainer.fit).parameters else {}
MOMENTUM_SGD = partial(torch.optim.SGD, lr=0.05, momentum=0.8)


def seed(number=0):
    torch.manual_seed(number)
    np.random.seed(number)
    random.seed(number)


def examples(count, number):
    generator = torch.Generator().manual_seed(number)
    x = torch.randn(count, INPUTS, generator=generator)
    return TensorDataset(x, x[:, :OUTPUTS].sin() + 0.3 * torch.randn(count, OUTPUTS, generator=generator))


def train_loader(count=24, **options):
    return DataLoader(examples(count, 1), **{"batch_size": 6, "shuffle": True} | options)


def val_loader(count=14):
    return DataLoader(examples(count, 2), batch_size=5)


def loaders():
    return train_loader(), val_loader()


def mlp(*middle):
    return nn.Sequential(nn.Linear(INPUTS, 6), *middle, nn.Tanh(), nn.Linear(6, OUTPUTS))


class Net(LightningModule):
    def __init__(self, net=None, optimizer=MOMENTUM_SGD):
        super().__init__()
        self.net, self.make_optimizer = mlp() if net is None else net, optimizer

    def loss(self, batch):
        x, y = batch
        return nn.functional.mse_loss(self.net(x), y)

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("val_loss", self.loss(batch))

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


def trainer(*callbacks, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    callbacks = [*callbacks, *options.pop("callbacks", ())]
    return Trainer(callbacks=callbacks, **{"accelerator": "cpu", "devices": 1, "max_steps": 11} | quiet | options)


@dataclass
class Case:
    """One set-up. Everything is a function, so that each fit builds its own from the same seed."""

    model: Callable = Net
    data: Callable = loaders
    options: dict = field(default_factory=dict)
    callbacks: Callable = tuple
    drmad: dict = field(default_factory=dict)
    #: Prefixes of the parameters that the loss never trains, which a default penalty leaves alone.
    untrained: tuple = ()

    def fit(self, *callbacks, prepare=lambda model: None, options=None, **fit_options):
        seed()
        model, data = self.model(), self.data()
        prepare(model)
        fitted = trainer(*callbacks, *self.callbacks(), **self.options | (options or {}))
        fitted.fit(model, *([data] if isinstance(data, LightningDataModule) else data), **fit_options)
        return getattr(model, "_orig_mod", model), fitted

    def plain_fit(self, penalty):
        """A fit without the library, with `penalty(model)` written into the loss."""

        def write_in(model):
            model = getattr(model, "_orig_mod", model)
            step = model.training_step

            def penalised(batch, batch_idx):
                output = step(batch, batch_idx)
                if isinstance(output, dict):
                    return output | {"loss": output["loss"] + penalty(model)}
                return None if output is None else output + penalty(model)

            model.training_step = penalised

        return self.fit(prepare=write_in)

    def l2_by_hand(self, values):
        return l2_by_hand({key: x for key, x in values.items() if not key.partition("/")[2].startswith(self.untrained)})

    def validation_loss(self, model):
        """The mean over validation examples, as Lightning itself takes it."""
        data = self.data()
        val = data.val_dataloader() if isinstance(data, LightningDataModule) else data[1]
        limits = {name: value for name, value in self.options.items() if name == "limit_val_batches"}
        results = trainer(*self.callbacks(), **limits, inference_mode=False).validate(model, val, verbose=False)
        sizes = [len(loader.dataset) for loader in val] if isinstance(val, list) else [1]
        losses = [next(x for name, x in result.items() if name.startswith("val_loss")) for result in results]
        return float(np.average(losses, weights=sizes))


def l2_by_hand(values):
    """`½ Σ exp(θ) w²` for values that broadcast against their parameters."""
    return lambda model: sum(
        0.5 * (theta.exp() * model.get_parameter(key.partition("/")[2]).square()).sum() for key, theta in values.items()
    )


def flat(tensors):
    return torch.cat([tensors[key].detach().reshape(-1) for key in sorted(tensors)])


def relative_error(found, expected):
    assert set(found) == set(expected)
    return float((flat(found) - flat(expected)).norm() / flat(expected).norm())


def cosine(found, expected):
    first, second = flat(found).double(), flat(expected).double()
    return float(first @ second / (first.norm() * second.norm()))


def assert_matches_finite_differences(objective, values, hypergradients, tolerance, step=1e-4):
    """Along the hypergradient, which checks its size, and along a random direction, which checks the rest."""
    generator = torch.Generator().manual_seed(5)
    length = flat(hypergradients).norm()
    assert length > 0
    noise = {key: torch.randn(value.shape, generator=generator) for key, value in values.items()}
    for direction in ({key: g / length for key, g in hypergradients.items()}, noise):
        up, down = (objective({k: v + h * direction[k] for k, v in values.items()}) for h in (step, -step))
        claimed = flat(hypergradients) @ flat(direction)
        assert abs((up - down) / (2 * step) - claimed) <= tolerance * length
