"""Trains for a few steps inside a pause, with a copy of the user's optimizer, to see what a learning rate would do."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer, SparseAdam

from lightning_drmad.adapter.manual import taken_over
from lightning_drmad.base.errors import NoLoss
from lightning_drmad.base.tensors import accumulate
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.hypergrad.recent import Batch
from lightning_drmad.hypergrad.shifted import arguments_for
from lightning_drmad.online.average import WeightAverage

# The last weights of a trial are noisy, the more so at a high rate, which a long fit would make up for.
_POWER = 2


def train_on_trial(sandbox: LeanSandbox, batches: Iterator[Batch], rates: Iterable[Sequence[float]]) -> None:
    """Take one step for each item of `rates`, which has a rate for each parameter group. Leave the mean weights.

    A step has the user's accumulation, clipping and penalties, but calls none of their hooks. With several optimizers,
    it is the user's own step, from end to end.
    """
    weights, fit = sandbox.weights, sandbox.fit
    trained = [_alias_of(tensor) for tensor in weights.trained()]
    aliases = dict(zip(map(id, weights.parameters), trained))
    optimizers = [_copy_of(optimizer, aliases) for optimizer in weights.optimizers]
    groups = [(number, group) for number, optimizer in enumerate(optimizers) for group in optimizer.param_groups]
    average = WeightAverage(trained, _POWER)

    def take_step(number: int, closure: Callable[[], object]) -> None:
        optimizers[number].step(closure)  # type: ignore[arg-type]
        for alias, tensor in zip(trained, weights.trained()):
            if alias.data_ptr() != tensor.data_ptr():  # the optimizer has assigned to `.data`
                alias.data = tensor.detach().copy_(alias.detach())

    def update(number: int) -> None:
        gradients, others = [p.grad for p in weights.parameters], weights.of_others(number)
        _hand_over(sandbox, optimizers[number], trained, gradients, 1.0, others)
        take_step(number, lambda: None)

    with ExitStack() as undo:
        for parameter in weights.parameters:
            undo.callback(setattr, parameter, "grad", parameter.grad)
        if optimizers[1:]:
            undo.enter_context(taken_over(fit, partial(_backward, sandbox), update))
        for number, group in groups:
            group.update(weights.effects.applied_settings(fit.step, group, number))
        for group_rates in rates:
            for (_, group), rate in zip(groups, group_rates):
                group["lr"] = torch.full_like(group["lr"], rate) if isinstance(group["lr"], Tensor) else rate
            window = list(islice(batches, fit.trainer.accumulate_grad_batches))
            if optimizers[1:]:
                sandbox.whole_step(*arguments_for(sandbox, window[0]))
            else:
                take_step(0, partial(_set_gradients, sandbox, optimizers[0], trained, window))
            weights.apply_maps()
            average.add_step()
    average.swap()
    weights.apply_maps()


def schedulers_stepped_by_hand(sandbox: LeanSandbox, batch: Batch) -> list[Any]:
    """The schedulers that a step with several optimizers steps itself. Lightning knows no interval for them."""
    with taken_over(sandbox.fit, partial(_backward, sandbox), lambda _: None) as stepped:
        sandbox.whole_step(*arguments_for(sandbox, batch))
    return stepped


def _backward(sandbox: LeanSandbox, loss: Tensor, *_: Any, **options: Any) -> None:
    """Stands in for `manual_backward`. Unlike that, it sets off no hook of DDP's."""
    wanted = options.get("inputs") or sandbox.weights.parameters
    parameters = [p for p in wanted if p.requires_grad]
    found = sandbox.derivatives(loss, parameters, retain_graph=bool(options.get("retain_graph")))
    for parameter, part in zip(parameters, found):
        if part is not None:
            parameter.grad = _like(parameter, part.clone()) if parameter.grad is None else parameter.grad + part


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
    if _hand_over(sandbox, optimizer, trained, gradients, losses / len(window), set()):
        for parameter, alias in zip(weights.parameters, trained):
            parameter.grad = alias.grad
        with torch.no_grad():
            fit.clip_gradients(optimizer)


@torch.no_grad()
def _hand_over(
    sandbox: LeanSandbox,
    optimizer: Optimizer,
    trained: list[Tensor],
    gradients: list[Tensor | None],
    share: float,
    spared: set[int],
) -> bool:
    """Give the `trained` tensors the ranks' mean gradients, with the penalties. Return False if the step is skipped."""
    if sandbox.fit.ranks.size > 1:
        gradients = _over_ranks(sandbox, gradients)
    unreached = {index for index, part in enumerate(gradients) if part is None}
    sandbox.weights.effects.complete_gradient(gradients, trained, share, unreached | spared)
    is_skipped = sandbox.fit.scaler_would_skip(gradients)
    for alias, part in zip(trained, gradients):
        needs_sparse = part is not None and not part.is_sparse and isinstance(optimizer, SparseAdam)
        alias.grad = None if is_skipped else part.to_sparse(1) if needs_sparse else part  # type: ignore[union-attr]
    return not is_skipped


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
