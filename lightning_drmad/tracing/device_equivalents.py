"""A plain form of the LSTM, whose second derivative only the CPU and CUDA have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode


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


class PlainLSTM(TorchFunctionMode):
    """Packed sequences and projections never reach a fused kernel there."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        fused = func is torch.lstm and not isinstance(args[1], Tensor) and args[1][0].shape == args[1][1].shape
        return (_lstm if fused else func)(*args, **(kwargs or {}))
