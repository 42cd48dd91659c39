"""Plain kernels in place of fused attention and fused RNNs.

Fused attention has no second derivative. cuDNN's RNNs have none either, and no first derivative in eval mode. Both draw
their dropout in ways that the plain kernels cannot repeat. Apple's GPUs also lack a second derivative for max pooling.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

Function = Callable[..., Any]


class Replacing(TorchFunctionMode):
    """A context in which each function of torch that is a key of `replacements` runs as its replacement."""

    def __init__(self, replacements: Mapping[Any, Function]) -> None:
        super().__init__()
        self._replacements = replacements

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return self._replacements.get(func, func)(*args, **(kwargs or {}))


def _plain_attention(attend: Function, *args: Any, **kwargs: Any) -> Any:
    # The innermost choice of backend wins, and this one is inside any that the model makes.
    with sdpa_kernel(SDPBackend.MATH):
        return attend(*args, **kwargs)


def _plain_rnn(recur: Function, *args: Any) -> Any:
    x, state = args[:2]
    if x.is_cpu:
        return recur(*args)
    # Packed sequences and projections never reach a fused kernel on such a device.
    is_usual_lstm = recur is torch.lstm and not isinstance(state, Tensor) and state[0].shape == state[1].shape
    if is_usual_lstm and lacks_second_derivatives(x.device):
        return _lstm(*args)
    # `cudnn.flags` would reset every other setting, and raises if the user has chosen an fp32_precision.
    enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        return recur(*args)
    finally:
        torch.backends.cudnn.enabled = enabled


def _plain_pooling(pool: Function, input: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Max pooling as a search and a `gather`."""
    if not lacks_second_derivatives(input.device):
        return pool(input, *args, **kwargs)
    places = F.max_pool2d_with_indices(input.detach(), *args, **kwargs)[1].contiguous()
    values = input.flatten(-2).gather(-1, places.flatten(-2)).view_as(places)
    return values if pool is F.max_pool2d else (values, places)


# For each function, the position of its rate of dropout among its arguments.
_ATTENTION: dict[Function, int] = {F.scaled_dot_product_attention: 4, F.multi_head_attention_forward: 10}
PLAIN_ATTENTION = {attend: partial(_plain_attention, attend) for attend in _ATTENTION}
PLAIN_RNNS = {recur: partial(_plain_rnn, recur) for recur in (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)}
PLAIN_POOLING = {pool: partial(_plain_pooling, pool) for pool in (F.max_pool2d, F.max_pool2d_with_indices)}


class ReplayableDropout:
    """Makes training on an accelerator use the plain kernels wherever attention or an RNN has dropout.

    A replay needs the plain kernels, and must draw the masks that training drew. Watching every call costs time, so a
    model that has no such dropout in its first step, and no RNN layer with dropout, is then left alone.
    """

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._module, self._is_first_step, self._is_needed = module, device.type != "cpu", False
        self._replacements = {func: partial(self._call, func) for func in (*PLAIN_ATTENTION, *PLAIN_RNNS)}

    def _call(self, func: Function, *args: Any, **kwargs: Any) -> Any:
        if func in _ATTENTION:
            drops = args[_ATTENTION[func]] if len(args) > _ATTENTION[func] else kwargs.get("dropout_p")
        else:  # the rate and the training flag come one place later for a packed sequence
            drops = all(args[5:7] if isinstance(args[3], bool) else args[6:8])
        self._is_needed |= bool(drops)
        return ((PLAIN_ATTENTION | PLAIN_RNNS)[func] if drops else func)(*args, **kwargs)

    def kernels(self) -> AbstractContextManager[Any]:
        """A context with the kernels that training uses."""
        return Replacing(self._replacements) if self._is_needed else nullcontext()

    def training_step(self, step: Function, *arguments: Any) -> Any:
        if not self._is_first_step:
            with self.kernels():
                return step(*arguments)
        self._is_first_step = False
        self._is_needed = any(isinstance(layer, nn.RNNBase) and layer.dropout for layer in self._module.modules())
        with torch.compiler.set_stance("force_eager"), Replacing(self._replacements):
            return step(*arguments)


def lacks_second_derivatives(device: torch.device) -> bool:
    return device.type not in ("cpu", "cuda")


def _one_way(
    steps: Sequence[Tensor], hidden: Tensor, cell: Tensor, weights: Sequence[Tensor]
) -> tuple[list[Tensor], Tensor]:
    from_input, from_hidden, *biases = weights
    outputs = []
    for x in steps:
        gates = F.linear(x, from_input, *biases[:1]) + F.linear(hidden, from_hidden, *biases[1:])
        opening, forgetting, candidate, showing = gates.chunk(4, -1)
        cell = forgetting.sigmoid() * cell + opening.sigmoid() * candidate.tanh()
        outputs.append(hidden := showing.sigmoid() * cell.tanh())
    return outputs, cell


def _lstm(
    x: Tensor,
    state: Sequence[Tensor],
    weights: Sequence[Tensor],
    has_biases: bool,
    layers: int,
    dropout: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    x, ways, each = x.transpose(0, 1) if batch_first else x, 1 + bidirectional, 2 + 2 * has_biases
    hiddens, cells = [], []
    for layer in range(layers):
        steps, both = F.dropout(x, dropout, training and layer > 0).unbind(), []
        for place, order in zip(range(layer * ways, (layer + 1) * ways), (1, -1)):
            outputs, cell = _one_way(steps[::order], state[0][place], state[1][place], weights[place * each :][:each])
            hiddens.append(outputs[-1])
            cells.append(cell)
            both.append(torch.stack(outputs[::order]))
        x = torch.cat(both, -1)
    return x.transpose(0, 1) if batch_first else x, torch.stack(hiddens), torch.stack(cells)
