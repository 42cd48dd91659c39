"""What published models do: their ways of logging a loss, stop-gradients, rarer operations and optimizers."""

from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch import Callback
from torch import nn, optim

from tests.support.cases import Apply, network, optimizing, training_on, with_a_zero_column
from tests.support.models import OUTPUTS, Case, Net, examples, mlp, train_loader
from tests.support.optimizers import LookingAhead, OwnStep, TrustRatio
from tests.support.tensors import Packed, Tagged


def with_methods(parts=dict, case=None, **methods):
    """`parts()` gives further attributes."""

    def initialise(self):
        Net.__init__(self)
        for name, part in parts().items():
            setattr(self, name, part)

    return Case(type("Model", (Net,), {"__init__": initialise} | methods), **case or {})


def validating(step, **more):
    return with_methods(validation_step=lambda self, batch, batch_idx: step(self, self.loss(batch)), **more)


def training(step, **more):
    return with_methods(training_step=step, **more)


def layer(function, **options):
    return network(lambda: mlp(Apply(function)), **options)


def through(new_metric, feed):
    """`feed(metric, prediction, target)`, and then the metric itself is logged."""

    def step(self, batch, batch_idx):
        feed(self.metric, self.net(batch[0]), batch[1])
        self.log("val_loss", self.metric)

    return with_methods(lambda: {"metric": new_metric().set_dtype(torch.get_default_dtype())}, validation_step=step)


class Spread(torchmetrics.Metric):
    def __init__(self):
        super().__init__()
        self.add_state("errors", [], "cat")

    def update(self, prediction, target):
        self.errors.append(prediction - target)

    def compute(self):
        return torch.cat(self.errors).std()


def gathering(keep, summarise, *, returns=False):
    def step(self, batch, batch_idx):
        self.kept.append(keep(self, batch))
        return self.loss(batch) if returns else None

    def end(self):
        self.log("val_loss", summarise(self.kept))
        self.kept.clear()

    return with_methods(lambda: {"kept": []}, validation_step=step, on_validation_epoch_end=end)


def computes_and_resets(self):
    self.log("val_loss", self.metric.compute())
    self.metric.reset()


def metric_as_the_loss(self, batch):
    return self.metric(self.net(batch[0]), batch[1])


def in_mode(mode):
    def step(self, batch, batch_idx):
        with mode():
            self.log("val_loss", self.loss(batch))

    return with_methods(validation_step=step)


def with_input_gradient(self, batch, batch_idx):
    with torch.enable_grad():
        x = batch[0].clone().requires_grad_()
        (slope,) = torch.autograd.grad(self.net(x).square().sum(), x)
    self.log("val_loss", self.loss((batch[0] + 0.1 * slope, batch[1])))


def with_backward(self, batch, batch_idx):
    with torch.enable_grad():
        x = batch[0].clone()
        x.requires_grad = True
        self.net(x).square().sum().backward()
    self.net.zero_grad()
    self.log("val_loss", self.loss(batch) + x.grad.square().mean())


def caches_on_first_batch(self, batch, batch_idx):
    if batch_idx == 0:
        self.offset = self.net(batch[0]).mean(0).detach()
    self.log("val_loss", self.loss((batch[0], batch[1] + self.offset)))


def reads_an_inference_tensor(self, batch, batch_idx):
    self.log("val_loss", F.mse_loss(self.net(batch[0]) * self.table, batch[1]))


@torch.inference_mode()
def inference_table():
    return {"table": torch.full((OUTPUTS,), 1.1)}


class Centres(Callback):
    def on_validation_start(self, trainer, module):
        module.centre = module.net(examples(9, 4).tensors[0]).mean(0).detach()
        module.preview = module.centre.numpy().tolist()

    def on_validation_end(self, trainer, module):
        del module.centre


def centred(self, batch, batch_idx):
    self.log("val_loss", self.loss((batch[0], batch[1] + self.centre)))


def fills_a_buffer(self):
    self.centre.data.copy_(self.net(examples(9, 4).tensors[0]).mean(0))


class LogsForTheModel(Callback):
    def __init__(self):
        self.outputs = []

    def on_validation_batch_end(self, trainer, module, output, *_):
        self.outputs.append(output)

    def on_validation_epoch_end(self, trainer, module):
        self.log("val_loss", torch.stack(self.outputs).mean().sqrt())
        self.outputs.clear()


def focal(self, batch, batch_idx):
    errors = (self.net(batch[0]) - batch[1]).square()
    return ((1 - (-errors).exp()).detach() * errors).mean()


def distils_now_and_then(self, batch, batch_idx):
    if batch_idx != 3:
        return self.loss(batch)
    with torch.no_grad():
        target = self.net(batch[0].flip(1))
        target[:, 0].mul_(2)
    return self.loss(batch) + self.loss((batch[0], target))


def adversarial(self, batch, batch_idx):
    x = (batch[0] + 0.1 * self.net[0].weight.mean(0)).detach().requires_grad_()
    (slope,) = torch.autograd.grad(self.loss((x, batch[1])), x)
    return self.loss((x.detach() + slope, batch[1]))


class Dora(nn.Linear):
    def forward(self, x):
        return F.linear(x, self.weight / self.weight.norm(dim=1, keepdim=True).detach(), self.bias)


def under_no_grad(x, backbone):
    with torch.no_grad():
        return backbone(x).tanh()


def backbone():
    return nn.Sequential(Apply(under_no_grad, backbone=nn.Linear(8, 8)), *mlp())


def adding(term):
    return training(lambda self, batch, _: self.loss(batch) + 0.2 * term(self.net[0](batch[0])).mean())


def bag(mode, ragged):
    def look_up(x, table, head):
        words = (x.abs() * 3).long() % 5
        offsets = torch.arange(len(x)) * 7
        return head((table(words.flatten(), offsets) if ragged else table(words)).tanh())

    return Apply(look_up, table=nn.EmbeddingBag(5, 4, mode=mode), head=nn.Linear(4, OUTPUTS))


class CachesByBatchSize(nn.Module):
    size, ramp = -1, None

    def forward(self, x):
        if len(x) != self.size:
            self.size, self.ramp = len(x), torch.linspace(1, 2, len(x))[:, None]
        return x * self.ramp


class Mixes(nn.Module):
    def __init__(self, convert):
        super().__init__()
        self.register_buffer("links", convert(torch.eye(6) + torch.eye(6).roll(1, 0)), persistent=False)

    def forward(self, x):
        return (self.links @ x.T).T


def mean_squared_error():
    return {"metric": torchmetrics.MeanSquaredError().set_dtype(torch.get_default_dtype())}


OBJECTIVES = {
    "mean metric, called": through(torchmetrics.MeanMetric, lambda m, p, y: m(F.mse_loss(p, y))),
    "mean metric, weighted": through(torchmetrics.MeanMetric, lambda m, p, y: m.update(F.mse_loss(p, y), len(y))),
    "mean metric of numbers": through(torchmetrics.MeanMetric, lambda m, p, y: m.update(F.mse_loss(p, y).item())),
    "root mean square": through(lambda: torchmetrics.MeanSquaredError(squared=False), lambda m, p, y: m.update(p, y)),
    "correlation": through(torchmetrics.PearsonCorrCoef, lambda m, p, y: m(p[:, 0], y[:, 0])),
    "metric that keeps its inputs": through(Spread, lambda m, p, y: m(p, y)),
    "metric as the loss": with_methods(mean_squared_error, loss=metric_as_the_loss),
    "metric computed at the end": with_methods(
        mean_squared_error,
        validation_step=lambda self, batch, _: self.metric.update(self.net(batch[0]), batch[1]),
        on_validation_epoch_end=computes_and_resets,
    ),
    "list of losses": gathering(Net.loss, lambda kept: torch.stack(kept).mean()),
    "list of numbers": gathering(lambda self, batch: self.loss(batch).item(), lambda kept: sum(kept) / len(kept)),
    "list averaged by numpy": gathering(lambda self, batch: self.loss(batch).item(), lambda kept: np.mean(kept)),
    "list made a tensor": gathering(lambda self, b: self.loss(b).detach().cpu(), lambda x: torch.tensor(x).mean()),
    "array of the returned losses": gathering(Net.loss, lambda kept: np.array(kept).mean(), returns=True),
    "list of predictions, another loss returned": gathering(
        lambda self, batch: (self.net(batch[0]) - batch[1]).detach(), lambda kept: torch.cat(kept).std(), returns=True
    ),
    "logged by a callback": validating(lambda self, loss: loss, case={"callbacks": lambda: [LogsForTheModel()]}),
    "logged detached": validating(lambda self, loss: self.log("val_loss", (loss + loss.detach()).detach())),
    "logged as an item": validating(lambda self, loss: self.log("val_loss", 2 * loss.item())),
    "logged as a float": validating(lambda self, loss: self.log("val_loss", float(loss))),
    "logged as a maximum": validating(lambda self, loss: self.log("val_loss", loss, reduce_fx="max")),
    "validation under no_grad": in_mode(torch.no_grad),
    "validation in inference mode": in_mode(torch.inference_mode),
    "input gradient in validation": with_methods(validation_step=with_input_gradient),
    "backward in validation": with_methods(validation_step=with_backward),
    "tensor cached by the first batch": with_methods(validation_step=caches_on_first_batch),
    "cached inference tensor": with_methods(inference_table, validation_step=reads_an_inference_tensor),
    "tensor from a callback": with_methods(case={"callbacks": lambda: [Centres()]}, validation_step=centred),
    "tensor filled by a hook": with_methods(
        lambda: {"centre": torch.zeros(OUTPUTS)}, validation_step=centred, on_validation_epoch_start=fills_a_buffer
    ),
    "validation that cannot be followed": validating(
        lambda self, loss: self.log_dict({"val_loss": loss, "x": torch.histc(loss.detach()[None], 1, 0, loss.detach())})
    ),
}

STOPS = {
    "focal weights": training(focal),
    "self-distillation on some batches": training(distils_now_and_then),
    "adversarial inputs": training(adversarial),
    "loss scaled by its item": training(lambda self, batch, _: (loss := self.loss(batch)) / (1 + loss.item())),
    "gate from .data": layer(lambda x: x * x.data.sigmoid()),
    "detached norm of a weight": network(lambda: mlp(Dora(6, 6))),
    "backbone under no_grad": network(backbone, untrained=("net.0",)),
}

OPERATIONS = {
    "hardsigmoid": network(lambda: mlp(nn.Hardsigmoid(inplace=True), nn.Hardswish())),
    "cdist": adding(lambda h: torch.cdist(h, h) + torch.cdist(h, h.flip(1), p=1)),
    "pdist": adding(F.pdist),
    "multi margin": adding(lambda h: F.multi_margin_loss(h, torch.arange(len(h)) % 3, 2, weight=torch.arange(6.0))),
    "norm at zero": adding(lambda h: (h[:, None] - h).norm(dim=2)),
    "grid sample": adding(lambda h: F.grid_sample(h.view(-1, 1, 2, 3), h.view(-1, 1, 3, 2), align_corners=True)),
    **{f"embedding bag, {mode}": network(partial(bag, mode, mode != "sum")) for mode in ("sum", "mean", "max")},
    "tensor cached by batch size": network(
        lambda: mlp(CachesByBatchSize()), data=training_on(lambda: train_loader(20))
    ),
    "scripted layer": network(lambda: mlp(torch.jit.script(nn.Sequential(nn.Linear(6, 6), nn.Dropout(0.2))))),
    "traced, frozen layer": network(
        lambda: mlp(torch.jit.trace(nn.BatchNorm1d(6).eval().requires_grad_(False), torch.ones(2, 6)))
    ),
    **{
        f"buffer as {convert.__name__}": network(lambda convert=convert: mlp(Mixes(convert)))
        for convert in (torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, torch.Tensor.to_sparse_csc, Packed)
    },
    "tensor subclass": network(lambda: mlp(Mixes(lambda links: links.as_subclass(Tagged)))),
}

GENERAL_OPTIMIZERS = {
    "adadelta": optim.Adadelta,
    "adafactor": optim.Adafactor,
    "adamax": partial(optim.Adamax, lr=0.02, weight_decay=0.1),
    "asgd": partial(optim.ASGD, lr=0.1, lambd=0.1, t0=3),
    "nadam": partial(optim.NAdam, lr=0.02, foreach=True),
    "radam": partial(optim.RAdam, lr=0.05, betas=(0.8, 0.9)),
    "subclass with its own step": partial(OwnStep, lr=0.05, momentum=0.8),
    "looking ahead": LookingAhead,
    "trust ratio": TrustRatio,
}

HABITS = {
    **OBJECTIVES,
    **STOPS,
    **OPERATIONS,
    **{name: optimizing(optimizer) for name, optimizer in GENERAL_OPTIMIZERS.items()},
    "radam, zero column": optimizing(GENERAL_OPTIMIZERS["radam"], data=training_on(with_a_zero_column)),
}
