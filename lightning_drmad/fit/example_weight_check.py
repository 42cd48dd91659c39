"""Checks, on a real batch, that each example's weight acts on that example's loss.

If the user's step multiplies the weights in itself, a wrong shape broadcasts silently, and training looks normal. If it
does not, the loss may couple the examples, or be summed in a way that is not caught.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_drmad.autodiff.stop_gradient import total_derivative
from lightning_drmad.base.errors import DrMADError, is_no_answer
from lightning_drmad.base.tensors import random_direction
from lightning_drmad.fit.loaders import Draw, Draws
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.fit.sandbox import Sandbox

_RELATIVE_TOLERANCE = 1e-5
FEWEST_EXAMPLES = 3


def check_example_weights(sandbox: Sandbox, draws: Draws | None, batch_idx: int) -> None:
    """Raises `DrMADError` if example weights land on the wrong losses of the batch that `draws` describes.

    Nothing is checked if no examples are weighted, or if that batch is unknown or has fewer than three examples.
    """
    kinds = sandbox.weights.effects.declared.on_examples
    if not kinds or not draws or (draw := draws[0]) is None or len(draw.indices) < FEWEST_EXAMPLES:
        return
    for name in kinds:
        _check_caught_weights(sandbox, name, draw, batch_idx)
    if read := [name for name, kind in kinds.items() if not kind.catches_losses(sandbox.module, name)]:
        _check_read_weights(sandbox, read, draw, batch_idx)


@contextmanager
def _perturbed(sandbox: Sandbox, draw: Draw) -> Iterator[tuple[Any, dict[str, Tensor]]]:
    """A context that gives the batch and equal weights for it, and leaves no trace.

    The parameters are perturbed, since a last layer that starts at zero gives every example the same loss.
    """
    fit, parameters = sandbox.fit, sandbox.weights.parameters
    state, names = sandbox.new_state(parameters), sandbox.weights.effects.declared.on_examples
    try:
        with preserved_randomness(fit.device), sandbox.unsynchronised():
            torch._foreach_add_([p.detach() for p in parameters], random_direction(parameters, seed=0), alpha=0.1)
            weights = {name: parameters[0].new_full((len(draw.indices),), 0.5, requires_grad=True) for name in names}
            yield fit.training_loaders()[0].read(draw), weights
    finally:
        state.restore()


def _check_caught_weights(sandbox: Sandbox, name: str, draw: Draw, batch_idx: int) -> None:
    """A weight of zero must remove its example from the gradient. It is tried on a random half, and on the other."""
    kind, count = sandbox.weights.effects.declared.on_examples[name], len(draw.indices)
    half = torch.randperm(count, generator=torch.Generator().manual_seed(0)) < count / 2
    for kept in (half, ~half) if kind.catches_losses(sandbox.module, name) else ():
        with _perturbed(sandbox, draw) as (batch, others):
            batch, weights = sandbox.steps.transfer(batch), kept.to(others.pop(name))
            with kind.probing(name, weights, sandbox.module, batch) as probe:
                loss = sandbox.training_loss(batch, batch_idx, others, twice_differentiable=False)
            if loss is not None and loss.requires_grad and kind.catches_losses(sandbox.module, name):
                probe.verify(name, loss)


def _check_read_weights(sandbox: Sandbox, names: list[str], draw: Draw, batch_idx: int) -> None:
    """The loss's derivative by each weight must differ between examples, and move with them when they are reordered."""
    count = len(draw.indices)

    def weight_gradients(change: Callable[[Tensor], Tensor]) -> tuple[float, list[Tensor | None]]:
        """The loss's magnitude and its gradient by each tensor of weights, after `change` to the batch's rows."""
        with _perturbed(sandbox, draw) as (batch, leaves):
            batch = apply_to_collection(
                batch, Tensor, lambda x: change(x) if x.shape[:1] == (count,) else x, allow_frozen=True
            )
            loss = sandbox.training_loss(sandbox.steps.transfer(batch), batch_idx, leaves, twice_differentiable=False)
            if loss is None or not loss.requires_grad:
                return 0.0, [None] * len(names)
            return abs(float(loss.detach())), total_derivative(loss, [leaves[name] for name in names])

    loss, usual = weight_gradients(Tensor.clone)
    try:
        (_, rolled), (_, repeated) = (
            weight_gradients(lambda x: x.roll(1, 0)),
            weight_gradients(lambda x: x[[0] * count]),
        )
    except Exception as error:  # the step needs its batch in the collate function's order
        if is_no_answer(error):
            raise
        rolled = repeated = usual
    for name, slope, after_rolling, after_repeating in zip(names, usual, rolled, repeated):
        if slope is None or after_rolling is None or after_repeating is None or not slope.any():
            continue
        rounding = _RELATIVE_TOLERANCE * (float(slope.abs().max()) + loss / count)
        if slope.max() - slope.min() <= rounding:
            raise DrMADError(
                f"Every weight in {name!r} acts on the whole batch's loss, not on its own example's. Multiply them by "
                f"a loss of shape ({count},): use reduction='none', and flatten a column or take the mean of each row."
            )
        if (after_rolling - slope).abs().max() <= rounding < (after_repeating - slope).abs().max():
            raise DrMADError(
                f"The weights in {name!r} do not follow their examples: the step reorders the batch, or they lie along "
                f"another dimension of the loss. Index self.hyper[{name!r}] as the batch is indexed, and multiply it "
                "by one loss for each example."
            )
