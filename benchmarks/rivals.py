"""Other libraries' hypergradients, each written as its own documentation shows."""

from __future__ import annotations

from typing import Any

import torch
from lightning_drmad.recipes.digits import Digits
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from benchmarks.digit_workloads import Workload, part, penalty
from benchmarks.ours import train

Strengths = dict[str, Tensor]
_SOLVER_STEPS = 50
_RIDGE = 1e-2  # without it, conjugate gradients meet negative curvature


def _leaves(strengths: Strengths) -> Strengths:
    return {name: theta.detach().requires_grad_() for name, theta in strengths.items()}


def _validation_gradient(model: Any, data: Digits, strengths: Strengths) -> Strengths:
    x, y = part(data, "val")
    return dict(zip(strengths, torch.autograd.grad(nn.functional.cross_entropy(model(x), y), list(strengths.values()))))


@sdpa_kernel(SDPBackend.MATH)
def higher_unrolled(workload: Workload, net: nn.Module, data: Digits, strengths: Strengths) -> Strengths:
    import higher

    strengths, names = _leaves(strengths), [name for name, _ in net.named_parameters()]
    with higher.innerloop_ctx(net, workload.optimizer()(net.parameters())) as (model, optimizer):
        for x, y in workload.batches(data):
            loss = nn.functional.cross_entropy(model(x), y)
            optimizer.step(loss + penalty(dict(zip(names, model.parameters())), strengths))
        gradient = _validation_gradient(model.eval(), data, strengths)
        net.load_state_dict(model.state_dict())
    return gradient


@sdpa_kernel(SDPBackend.MATH)
def torchopt_unrolled(workload: Workload, net: nn.Module, data: Digits, strengths: Strengths) -> Strengths:
    import torchopt

    strengths, optimizer = _leaves(strengths), torchopt.MetaSGD(net, lr=workload.lr, momentum=workload.momentum)
    for x, y in workload.batches(data):
        optimizer.step(nn.functional.cross_entropy(net(x), y) + penalty(dict(net.named_parameters()), strengths))
    return _validation_gradient(net.eval(), data, strengths)


def torchopt_implicit(solver: str, workload: Workload, net: nn.Module, data: Digits, strengths: Strengths) -> Strengths:
    """Trains in a bare loop, then differentiates the condition that the penalised gradient is zero."""
    import torchopt

    strengths, weights = _leaves(strengths), dict(net.named_parameters())
    x, y = (tensor[: workload.implicit_examples] for tensor in part(data, "train"))

    def model(values: tuple[Tensor, ...], inputs: Tensor) -> Tensor:
        return torch.func.functional_call(net, dict(zip(weights, values)), inputs)

    def objective(values: tuple[Tensor, ...], thetas: tuple[Tensor, ...]) -> Tensor:
        penalties = penalty(dict(zip(weights, values)), dict(zip(strengths, thetas)))
        return nn.functional.cross_entropy(model(values, x), y) + penalties

    if solver == "cg":
        solve = torchopt.linear_solve.solve_cg(maxiter=_SOLVER_STEPS, atol=0, ridge=_RIDGE)
    else:  # the series converges at the rate at which training was stable
        rate = workload.lr / (1 - workload.momentum)
        solve = torchopt.linear_solve.solve_inv(ns=True, maxiter=_SOLVER_STEPS, alpha=rate)

    @torchopt.diff.implicit.custom_root(torch.func.grad(objective), argnums=1, solve=solve)
    def trained(_: tuple[Tensor, ...], thetas: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            train(workload, net, data, {name: theta.detach() for name, theta in zip(strengths, thetas)})
        net.eval()
        return tuple(weight.detach().clone() for weight in weights.values())

    values: Any = trained(tuple(weight.detach().clone() for weight in weights.values()), tuple(strengths.values()))
    with sdpa_kernel(SDPBackend.MATH):
        return _validation_gradient(lambda inputs: model(values, inputs), data, strengths)
