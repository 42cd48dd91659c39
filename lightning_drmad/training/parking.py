"""Makes room on an accelerator for the reverse pass."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from lightning_drmad.training.weights import TrainedWeights


@contextmanager
def parked(weights: TrainedWeights) -> Iterator[None]:
    """Inside, the optimizer's state and the last gradients wait on the host."""
    away = [parameter for parameter in weights.parameters if parameter.device.type != "cpu"]
    gradients = [parameter.grad if parameter.grad is None else parameter.grad.cpu() for parameter in away]
    entries = [
        (state, name, parameter.device)
        for parameter in away
        for state in [weights.optimizer.state.get(parameter, {})]
        for name in state
        if isinstance(state[name], Tensor) and state[name].device == parameter.device
    ]
    for parameter in away:
        parameter.grad = None
    for state, name, _ in entries:
        state[name] = state[name].cpu()
    try:
        yield
    finally:
        for state, name, device in entries:
            state[name] = state[name].to(device)
        for parameter, gradient in zip(away, gradients):
            parameter.grad = gradient if gradient is None else gradient.to(parameter.device)
