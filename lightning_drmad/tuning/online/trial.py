"""Trains for a few steps inside a pause, with a copy of the user's optimizer, to see what a learning rate would do."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer, SparseAdam

from lightning_drmad.errors import NoLoss
from lightning_drmad.tensors import accumulate
from lightning_drmad.training.lean_sandbox import LeanSandbox
from lightning_drmad.tuning.online.average import WeightAverage
from lightning_drmad.tuning.online.recent import Batch
from lightning_drmad.tuning.online.shifted import arguments_for

# The last weights of a trial are noisy, the more so at a high rate, which a long fit would make up for.
_POWER = 2


def train_on_trial(sandbox: LeanSandbox, batches: Iterator[Batch], rates: Iterable[Sequence[float]]) -> None:
    """Take one step for each item of `rates`, which has a rate for each parameter group. Leave the mean weights.

    A step has the user's accumulation, clipping and penalties, but calls none of their hooks.
    """
    weights, step = sandbox.weights, sandbox.fit.trainer.global_step
    trained = [_alias_of(tensor) for tensor in weights.trained()]
    optimizer = _copy_of(weights.optimizer, dict(zip(map(id, weights.parameters), trained)))
    settings = [weights.effects.applied_settings(step, group) for group in optimizer.param_groups]
    average = WeightAverage(trained, _POWER)
    with ExitStack() as undo:
        for parameter in weights.parameters:
            undo.callback(setattr, parameter, "grad", parameter.grad)
        for group, applied in zip(optimizer.param_groups, settings):
            group.update(applied)
        for group_rates in rates:
            for group, rate in zip(optimizer.param_groups, group_rates):
                group["lr"] = torch.full_like(group["lr"], rate) if isinstance(group["lr"], Tensor) else rate
            window = list(islice(batches, sandbox.fit.trainer.accumulate_grad_batches))
            optimizer.step(partial(_set_gradients, sandbox, optimizer, trained, window))  # type: ignore[arg-type]
            for alias, tensor in zip(trained, weights.trained()):
                if alias.data_ptr() != tensor.data_ptr():  # the optimizer has assigned to `.data`
                    alias.data = tensor.detach().copy_(alias.detach())
            weights.apply_maps()
            average.add_step()
    average.swap()
    weights.apply_maps()


def _alias_of(tensor: Tensor) -> Tensor:
    """A plain tensor with the same memory. Some optimizers read attributes that the user has put on a parameter."""
    alias = tensor.detach().requires_grad_(tensor.requires_grad)
    vars(alias).update(vars(tensor))
    return alias


def _copy_of(optimizer: Optimizer, aliases: dict[int, Tensor]) -> Optimizer:
    """A copy that has its own state, steps the `aliases` in place of the parameters, and has no hook or scheduler."""
    parameters = {id(p): p for group in optimizer.param_groups for p in group["params"]}
    memo: dict[int, Any] = {key: p.detach() for key, p in parameters.items()} | aliases

    def copied(original: Optimizer) -> Optimizer:
        duplicate = memo[id(original)] = object.__new__(type(original))
        attributes = {name: x for name, x in vars(original).items() if name != "step"}  # a scheduler's wrapper
        for wrapped in attributes.values():
            if isinstance(wrapped, Optimizer) and id(wrapped) not in memo:
                copied(wrapped)
        for name, attribute in attributes.items():
            vars(duplicate)[name] = type(attribute)() if name.endswith("_hooks") else copy.deepcopy(attribute, memo)
        return duplicate

    return copied(optimizer)


@torch.enable_grad()
def _set_gradients(sandbox: LeanSandbox, optimizer: Optimizer, trained: list[Tensor], window: list[Batch]) -> None:
    """The closure of one step. The parameters get the gradients too, for a model that clips those itself."""
    weights, fit = sandbox.weights, sandbox.fit
    total: list[Tensor | None] = [None] * len(trained)
    for parameter, alias in zip(weights.parameters, trained):
        parameter.grad = alias.grad = None
    losses = 0
    for batch in window:
        try:
            total = accumulate(total, sandbox.gradient(*arguments_for(sandbox, batch)))
            losses += 1
        except NoLoss:
            continue
    with torch.no_grad():
        gradients = [
            part if part is None else _like(p, part / len(window)) for p, part in zip(weights.parameters, total)
        ]
        del total
        if fit.ranks.size > 1:
            gradients = _over_ranks(sandbox, gradients)
        unreached = {index for index, part in enumerate(gradients) if part is None}
        weights.effects.complete_gradient(gradients, trained, losses / len(window), unreached)
        if not fit.scaler_would_skip(gradients):
            for parameter, alias, part in zip(weights.parameters, trained, gradients):
                is_dense = part is not None and not part.is_sparse
                part = part.to_sparse(1) if is_dense and isinstance(optimizer, SparseAdam) else part  # type: ignore[union-attr]
                parameter.grad = alias.grad = part
            fit.clip_gradients(optimizer)


def _like(parameter: Tensor, gradient: Tensor) -> Tensor:
    """`gradient`, in the parameter's order in memory. A fused optimizer takes that for granted."""
    if gradient.is_sparse or gradient.stride() == parameter.stride():
        return gradient
    return torch.empty_like(parameter).copy_(gradient)


def _over_ranks(sandbox: LeanSandbox, gradients: list[Tensor | None]) -> list[Tensor | None]:
    """The mean gradients. A tensor has one if it has on any rank."""
    ranks, parameters = sandbox.fit.ranks, sandbox.weights.parameters
    reached = ranks.mean([float(part is not None) for part in gradients])
    means = [
        (torch.zeros_like(p) if part is None else part.to_dense()) if share else None
        for p, part, share in zip(parameters, gradients, reached)
    ]
    ranks.average_([part for part in means if part is not None])
    return means
