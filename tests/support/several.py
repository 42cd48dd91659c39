"""Models with several optimizers, and a classifier that logs scores with no gradient."""

import copy
from functools import partial

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import AUROC, F1Score

from tests.support.models import INPUTS, Net, examples, mlp, train_loader

SLOW_ADAM = partial(torch.optim.Adam, lr=3e-4)


def plenty():
    return train_loader(240, batch_size=12), DataLoader(examples(200, 2), 25)


class OneLoss(Net):
    """One optimizer for the matrices, and another for the rest."""

    def __init__(self, first=SLOW_ADAM, second=SLOW_ADAM, warm_up=0):
        super().__init__(mlp(nn.Dropout(0.1)))
        self.automatic_optimization, self.makers, self.warm_up = False, (first, second), warm_up

    def training_step(self, batch, batch_idx):
        self.zero_grad()
        self.manual_backward(self.loss(batch))
        for each in (*self.optimizers(), *(self.lr_schedulers() or ())):
            each.step()

    def configure_optimizers(self):
        made = [make([p for p in self.parameters() if p.ndim == 2 - n]) for n, make in enumerate(self.makers)]
        ramps = [torch.optim.lr_scheduler.LinearLR(x, 0.01, total_iters=self.warm_up) for x in made if self.warm_up]
        return made, ramps


class Gan(LightningModule):
    """It learns the distribution of the targets. The generator takes a step after every `critic_steps`."""

    def __init__(self, critic_steps=1):
        super().__init__()
        self.automatic_optimization, self.critic_steps = False, critic_steps
        self.generator, self.critic = (
            mlp(),
            nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Dropout(0.1), nn.Linear(16, 1)),
        )

    def training_step(self, batch, batch_idx):
        noise, real = batch[0], batch[1] + 2
        losses = {1: lambda: F.softplus(-self.critic(real)) + F.softplus(self.critic(self.generator(noise)))}
        if batch_idx % self.critic_steps == 0:
            losses[0] = lambda: F.softplus(-self.critic(self.generator(noise)))
        for number, loss in losses.items():
            self.toggle_optimizer(optimizer := self.optimizers()[number])
            optimizer.zero_grad()
            self.manual_backward(loss().mean())
            optimizer.step()
            self.untoggle_optimizer(optimizer)

    def validation_step(self, batch, batch_idx):
        fake, real = (x.detach().numpy().mean(0) for x in (self.generator(batch[0]), batch[1] + 2))
        self.log("val_distance", float(abs(fake - real).sum()))

    def configure_optimizers(self):
        return [SLOW_ADAM(part.parameters()) for part in (self.generator, self.critic)]


class ValidatesACopy(Net):
    def __init__(self, how):
        super().__init__(mlp(nn.Dropout(0.1)), SLOW_ADAM)
        self.mean = AveragedModel(self.net) if how == "AveragedModel" else copy.deepcopy(self.net)
        self.mean.requires_grad_(how == "in the optimizer")

    @torch.no_grad()
    def on_train_batch_end(self, *_):
        for mean, parameter in zip(self.mean.parameters(), self.net.parameters()):
            mean.lerp_(parameter, 0.1)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", F.mse_loss(self.mean(batch[0]), batch[1]))


class Classifier(Net):
    """`gives` says how validation gives a loss, if it does."""

    def __init__(self, gives="logged"):
        super().__init__(mlp(nn.Dropout(0.1)), SLOW_ADAM)
        self.gives, self.f1, self.auroc = gives, F1Score("binary"), AUROC("binary")

    def loss(self, batch):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        scores = self.net(batch[0]).softmax(1)[:, 1]
        self.f1(scores, batch[1])
        self.auroc(scores, batch[1])
        accuracy = (scores.round() == batch[1]).float().mean()
        self.log_dict({"val_f1": self.f1, "val_auroc": self.auroc, "val_acc": accuracy, "hits": accuracy})
        if self.gives == "logged":
            self.log("val/ce_loss", self.loss(batch))
        return self.loss(batch) if self.gives == "returned" else None

    def test_step(self, batch, batch_idx):
        self.log("loss", self.loss(batch))


def labelled(count, number, **options):
    x = torch.randn(count, INPUTS, generator=torch.Generator().manual_seed(number))
    return DataLoader(TensorDataset(x, (x[:, 0] + 0.3 * x[:, 1] ** 2 > 0.5).long()), 20, **options)


def classes():
    return labelled(240, 1, shuffle=True), labelled(300, 2)
