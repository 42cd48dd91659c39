"""Checks that each example's weight acts on that example's loss.

The user's step multiplies the weights into the loss. A wrong shape broadcasts silently, and training looks normal.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_drmad.autodiff.stop_gradient import total_derivative
from lightning_drmad.errors import DrMADError
from lightning_drmad.tensors import random_direction
from lightning_drmad.training.loaders import Draws
from lightning_drmad.training.module_state import ModuleState
from lightning_drmad.training.randomness import preserved_randomness
from lightning_drmad.training.sandbox import Sandbox

_RELATIVE_TOLERANCE = 1e-5


def check_example_weights(sandbox: Sandbox, draws: Draws | None, batch_idx: int) -> None:
    """Raises `DrMADError` if the training step applies example weights to the wrong losses.

    The loss's derivative by each weight must differ between examples, and must move with them when the batch is
    reordered. This is tried on the batch that `draws` describes. Nothing is checked if no examples are weighted, or if
    that batch is unknown or has fewer than three examples.
    """
    fit, names, parameters = sandbox.fit, list(sandbox.weights.effects.declared.on_examples), sandbox.weights.parameters
    if not names or not draws or (draw := draws[0]) is None or (count := len(draw.indices)) < 3:
        return

    def weight_gradients(change: Callable[[Tensor], Tensor]) -> tuple[float, list[Tensor | None]]:
        """The loss's magnitude and its gradient by each tensor of weights, after `change` to the batch's rows."""
        state = ModuleState(fit.module, parameters)
        try:
            with preserved_randomness(fit.device), sandbox.unsynchronised():
                # Perturb the parameters, since a last layer that starts at zero gives every example the same loss.
                torch._foreach_add_([p.detach() for p in parameters], random_direction(parameters, seed=0), alpha=0.1)
                leaves = [parameters[0].new_full((count,), 0.5, requires_grad=True) for _ in names]
                batch = fit.training_loaders()[0].read(draw)
                batch = apply_to_collection(
                    batch, Tensor, lambda x: change(x) if x.shape[:1] == (count,) else x, allow_frozen=True
                )
                loss = sandbox.training_loss(
                    sandbox.steps.transfer(batch), batch_idx, dict(zip(names, leaves)), twice_differentiable=True
                )
                if loss is None or not loss.requires_grad:
                    return 0.0, [None] * len(names)
                return abs(float(loss.detach())), total_derivative(loss, leaves)
        finally:
            state.restore()

    loss, usual = weight_gradients(Tensor.clone)
    try:
        (_, rolled), (_, repeated) = (
            weight_gradients(lambda x: x.roll(1, 0)),
            weight_gradients(lambda x: x[[0] * count]),
        )
    except Exception:  # the step needs its batch in the collate function's order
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
