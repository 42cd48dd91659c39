"""Checks autograd's derivatives of the user's steps against finite differences, in float64.

Three are checked, each along a random direction: the training loss's Hessian-vector product, the derivative of the
training gradient by each hyperparameter in the loss, and the gradient of the monitored value.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn.utils import get_total_norm

from lightning_drmad.autodiff.derivatives import second_order, writable
from lightning_drmad.base.errors import DrMADError, DrMADWarning
from lightning_drmad.base.tensors import copy_of_batch, dot, random_direction, zeros_for_none
from lightning_drmad.drmad.replay.float64 import Widening, float64_copies, wide_device
from lightning_drmad.drmad.replay.step_replay import StepReplay
from lightning_drmad.fit.module_state import ModuleState
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.objective.validation_objective import Objective

# A step that crosses a kink, or drowns in rounding, spoils one of these but not all.
_STEP_SIZES = (1e-8, 1e-10, 1e-6, 1e-4)
_AGREEMENT = 1e-3
_ROUNDING = 1e-14
_MOST_WEIGHTS_CHECKED = 2**20  # the check holds six float64 vectors of them
_REMEDY = (
    "Look for a value that leaves torch and comes back (NumPy, float(), the math module), a gradient hook, a tied "
    "embedding whose padding_idx reaches the loss, a custom autograd.Function, or .detach() inside TorchScript, and "
    "write that part with ordinary torch operations. To accept an approximation, use Online or DrMAD(self_check=False)."
)


def _padding_rows(module: nn.Module) -> dict[int, int]:
    """By the id of an embedding's weight, the index of its padding row, if that row is zero.

    Autograd holds the row constant, which is right for as long as it stays zero. So the check must not move it.
    """
    tables = (layer for layer in module.modules() if isinstance(layer, nn.Embedding) and layer.padding_idx is not None)
    return {id(t.weight): t.padding_idx or 0 for t in tables if not t.weight[t.padding_idx].any()}


def check_derivatives(replay: StepReplay, objective: Objective, index: int) -> None:
    """Raise if a derivative is wrong on the first batch of step `index`. Warn if the model cannot run in float64."""
    objective.sample()  # reads its batch now: in float64 that would widen the whole dataset
    batch = replay.batch(index, 0)
    try:
        with replay.sandbox.unsynchronised():
            finding = _first_disagreement(replay, objective, batch)
    except Exception as error:  # the step has just run in its own precision, so this is about float64
        warnings.warn(
            f"The self-check could not run this model in float64 ({error!r}), so its second derivatives are not "
            "verified. Check a short run against finite differences before you rely on them.",
            DrMADWarning,
            stacklevel=1,
        )
        return
    if finding:
        raise DrMADError(f"{finding} does not agree with a finite difference, so it is wrong. {_REMEDY}")


@contextmanager
def _moved(tensors: Sequence[Tensor], direction: Sequence[Tensor], size: float) -> Iterator[None]:
    detached = [tensor.detach() for tensor in tensors]
    torch._foreach_add_(detached, list(direction), alpha=size)
    yield
    torch._foreach_add_(detached, list(direction), alpha=-size)


def _agrees(
    function: Callable[[], list[Tensor]],
    inputs: Sequence[Tensor],
    direction: Sequence[Tensor],
    claimed: list[Tensor],
    magnitude: Tensor,
    here: list[Tensor] | None = None,
) -> bool:
    """Whether `claimed` is the derivative of `function` along `direction`, at any of the step sizes.

    The error allowed is relative to `magnitude`. `here` is the function's present value, if that is known.
    """
    here = here or function()
    for size in _STEP_SIZES:
        with _moved(inputs, direction, size):
            error = function()
        torch._foreach_sub_(error, here)
        torch._foreach_add_(error, claimed, alpha=-size)
        if get_total_norm(error) <= _AGREEMENT * size * magnitude + _ROUNDING * get_total_norm(here):
            return True
        error.clear()
    return False


def _agrees_on_average(
    function: Callable[[], Tensor],
    inputs: Sequence[Tensor],
    gradient: list[Tensor],
    direction: list[Tensor],
    here: Tensor | None = None,
) -> bool:
    """Whether `gradient` is that of a scalar function, judged along `direction`.

    The error allowed is relative to the slope's typical size, since along one direction it can be tiny by chance.
    """
    usual, known = get_total_norm(torch._foreach_mul(gradient, direction)), None if here is None else [here]
    return _agrees(lambda: [function().detach().clone()], inputs, direction, [dot(gradient, direction)], usual, known)


def _wide(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


def _weights_to_check(weights: list[Tensor]) -> list[Tensor]:
    """Return the weights to check, and freeze the rest. Of a large model only the smallest tensors are checked."""
    by_size = sorted(weights, key=Tensor.numel)
    count = max(1, sum(total <= _MOST_WEIGHTS_CHECKED for total in itertools.accumulate(map(Tensor.numel, by_size))))
    for weight in by_size[count:]:
        weight.requires_grad_(False)
    return [weight for weight in weights if weight.requires_grad]


def _first_disagreement(replay: StepReplay, objective: Objective, batch: object) -> str | None:
    """Describe the first derivative that disagrees with its finite difference; None if all agree."""
    module, trained, device = replay.sandbox.module, replay.sandbox.weights, replay.sandbox.fit.device
    random = RandomState.now(device)
    with float64_copies(module, device, [trained.effects.in_loss, replay.example_weights]) as widened:
        weights = _weights_to_check([widened(parameter) for parameter in trained.parameters])
        values = trained.effects.in_loss | replay.example_weights
        padding, untrained = _padding_rows(module), {id(widened(parameter)) for parameter in trained.untrained()}

        def noise(tensors: list[Tensor], seed: int) -> list[Tensor]:
            parts = random_direction(tensors, seed)
            for tensor, part in zip(tensors, parts):
                if id(tensor) in padding:
                    part[padding[id(tensor)]] = 0
                if id(tensor) in untrained:
                    part.zero_()
            return parts

        # Off the exact start, where zero biases can put a ReLU right on its kink.
        torch._foreach_add_([weight.detach() for weight in weights], noise(weights, seed=1), alpha=1e-3)
        state = ModuleState(module, ignoring=list(values.values()))

        def afresh(step: Callable[[], Any]) -> Any:
            state.restore()
            random.restore(device)
            with Widening(device):
                return step()

        def loss(*, followed: bool = False) -> Tensor:
            wide = apply_to_collection(copy_of_batch(batch, to=wide_device(device)), Tensor, _wide, allow_frozen=True)
            return afresh(lambda: replay.loss(wide, twice_differentiable=followed))

        def gradient_of(value: Tensor) -> list[Tensor]:
            return writable(torch.autograd.grad(value, weights, allow_unused=True), weights)

        direction = noise(weights, seed=2)
        by_weights, by_values = second_order(loss(followed=True), weights, list(values.values()), direction)
        product = zeros_for_none(by_weights, weights)
        if not (
            # Behind a stop-gradient the product is with a matrix that is not symmetric.
            _agrees_on_average(lambda: dot(gradient_of(loss()), direction), weights, product, noise(weights, seed=4))
            if replay.sandbox.met_stops
            else _agrees(lambda: gradient_of(loss()), weights, direction, product, get_total_norm(product))
        ):
            return "The second derivative of the training loss by the weights (a Hessian-vector product)"
        for (name, value), claimed in zip(values.items(), zeros_for_none(by_values, list(values.values()))):
            if trained.effects.declared.in_loss[owner_of(name)].follows_autograd and not _agrees_on_average(
                lambda: dot(gradient_of(loss()), direction), [value], [claimed], noise([value], seed=3)
            ):
                return f"The derivative of training by {name!r}"
        product.clear()  # each of these lists is two copies of float32 weights
        by_weights.clear()
        direction.clear()
        inputs = [*weights, *(value for name, value in values.items() if name not in replay.example_weights)]
        here, gradient = afresh(lambda: objective.sample_and_gradient(inputs))
        if not _agrees_on_average(
            lambda: afresh(objective.sample), inputs, zeros_for_none(gradient, inputs), noise(inputs, seed=3), here
        ):
            return "The gradient of the monitored value by the weights"
    return None
