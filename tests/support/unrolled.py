"""The slow and obvious reference: the whole of training as one float64 autograd graph."""

import torch
from torch import nn

from tests.support.models import mlp, seed, train_loader, val_loader


def sgd(lr, momentum=0.0, dampening=0.0, nesterov=False, weight_decay=0.0, maximize=False, foreach=None):
    def step(w, g, memory, t, factor):
        g = (-g if maximize else g) + weight_decay * w
        memory["v"] = v = g if t == 1 or not momentum else momentum * memory["v"] + (1 - dampening) * g
        return w - factor * lr * (g + momentum * v if nesterov else v)

    return step


def adam(lr, betas=(0.9, 0.999), weight_decay=0.0, amsgrad=False, maximize=False, fused=None, decoupled=False):
    def step(w, g, memory, t, factor):
        g = (-g if maximize else g) + (0 if decoupled else weight_decay * w)
        memory["m"] = m = betas[0] * memory.get("m", 0) + (1 - betas[0]) * g
        memory["v"] = v = betas[1] * memory.get("v", 0) + (1 - betas[1]) * g * g
        if amsgrad:
            memory["top"] = v = torch.maximum(memory.get("top", 0 * v), v)
        move = m / (1 - betas[0] ** t) / ((v / (1 - betas[1] ** t)).sqrt() + 1e-8)
        return w - factor * lr * (move + (weight_decay * w if decoupled else 0))

    return step


def rule_like(optimizer):
    decoupled = {"decoupled": True} if optimizer.func is torch.optim.AdamW else {}
    return (sgd if optimizer.func is torch.optim.SGD else adam)(**optimizer.keywords, **decoupled)


def unrolled(
    values,
    step,
    *,
    penalty=lambda z, values: 0,
    weights=lambda z, values: z,
    weigh=lambda losses, rows, values: losses.mean(),
    rate=lambda t, values: 1,
    steps=11,
):
    """The hypergradient of the default `Case`. Batches are shuffled by torch's own loader from the same seed."""
    seed()
    net, loader = mlp(), train_loader()
    values = {key: value.detach().clone().requires_grad_() for key, value in values.items()}
    z = {f"net.{name}": p.detach().requires_grad_() for name, p in net.named_parameters()}
    memory = {name: {} for name in z}

    def losses(x, y):
        w = weights(z, values)
        hidden = nn.functional.linear(x, w["net.0.weight"], w["net.0.bias"]).tanh()
        return (nn.functional.linear(hidden, w["net.2.weight"], w["net.2.bias"]) - y).square().mean(1)

    batches = []
    while len(batches) < steps:
        batches += list(loader)
        iter(val_loader())  # Lightning's validation draws a seed after each epoch
    for t, (x, y) in enumerate(batches[:steps], start=1):
        rows = (x[:, None] == loader.dataset.tensors[0]).all(2).nonzero()[:, 1]
        loss = weigh(losses(x, y), rows, values) + penalty(z, values)
        gradients = torch.autograd.grad(loss, list(z.values()), create_graph=True)
        z = {name: step(z[name], g, memory[name], t, rate(t - 1, values)) for name, g in zip(z, gradients)}
    objective = losses(*val_loader().dataset.tensors).mean()
    return dict(zip(values, torch.autograd.grad(objective, list(values.values())))), weights(z, values)


def by_parameter(values):
    return {key.partition("/")[2]: value for key, value in values.items() if "/" in key}


def l2(z, values):
    return sum(0.5 * (theta.exp() * z[name].square()).sum() for name, theta in by_parameter(values).items())
