"""The gradient of a value that needs every batch first, such as a metric's, in bounded memory.

Once the graph has grown large, it is cut at the outputs of the model's layers. The first pass then gives the
derivative by those outputs, and a second carries it on to the weights, one batch at a time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from torchmetrics import Metric

from lightning_drmad.autodiff.stop_gradient import total_derivative
from lightning_drmad.base.tensors import accumulate
from lightning_drmad.fit.module_state import LeftoverGraphs, ModuleState
from lightning_drmad.objective.epoch import Epoch

LARGEST_GRAPH = 2**27  # bytes


class CarriesState(Exception):
    """Signals that a batch's value depends on what an earlier batch left on the model, so graphs must stay whole."""


def batch_derivative(outputs: Any, inputs: list[Tensor], carried: Tensor) -> list[Tensor | None]:
    """The derivatives of one batch's `outputs` by `inputs`.

    `carried` is the leaf to which `LeftoverGraphs` ties whatever earlier batches left on the model. If the derivative
    reaches it, this raises `CarriesState`.
    """
    # A start hook may have built a graph that all the batches share.
    *found, by_carried = total_derivative(outputs, [*inputs, carried], retain_graph=True)
    if by_carried is not None:
        raise CarriesState
    return found


class _Cut(torch.autograd.Function):
    """Replaces a tensor's graph by a link to `anchor`. In the backward pass, the tensor's gradient goes to `keep`.

    The tensor is passed inside the list `held`, so that autograd does not link to it.
    """

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, held: list[Tensor], keep: Callable[[Tensor], None]) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.keep = keep
        return held[0].detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[None, None, None]:
        if gradient is not None:
            ctx.keep(gradient)
        return None, None, None


class _OutputHooks:
    """Passes the outputs of the outermost trainable layers through `visit`, whose result takes their place.

    `visit` gets each output that has a graph, the number of its batch, and its own number within that batch.
    """

    def __init__(self, visit: Callable[[Tensor, int, int], Tensor]) -> None:
        self._visit, self._depth, self._count = visit, 0, 0
        self._batch: int | None = None

    def begin(self, batch: int | None) -> None:
        """Start numbering the outputs of this batch. With None, outputs are left alone."""
        self._batch, self._count = batch, 0

    @contextmanager
    def of(self, module: nn.Module) -> Iterator[_OutputHooks]:
        """A context in which the layers of `module` are hooked."""
        with ExitStack() as undo:
            for layer in module.modules():
                trains = any(parameter.requires_grad for parameter in layer.parameters())
                if trains and not isinstance(layer, Metric | torch.jit.ScriptModule):
                    undo.callback(layer.register_forward_pre_hook(self._enter).remove)
                    undo.callback(layer.register_forward_hook(self._leave, always_call=True).remove)
            yield self

    def _enter(self, *_: Any) -> None:
        self._depth += 1

    def _leave(self, layer: nn.Module, inputs: Any, output: Any) -> Any:
        self._depth -= 1
        return None if self._depth or self._batch is None else tree_map_only(Tensor, self._visit_output, output)

    def _visit_output(self, output: Tensor) -> Tensor:
        self._count += 1
        assert self._batch is not None
        return self._visit(output, self._batch, self._count) if output.grad_fn is not None else output


def gathered_gradient(
    module: nn.Module,
    open_epoch: Callable[[], AbstractContextManager[Epoch]],
    new_state: Callable[[], ModuleState],
    inputs: list[Tensor],
    scale: float,
    *,
    whole_graphs: bool,
) -> tuple[Tensor | None, list[Tensor | None]]:
    """The monitored value of a whole epoch, or None if it gives none, and its derivatives by `inputs`, times `scale`.

    `open_epoch` is called once for each pass, and must give the same batches each time. `new_state` captures the
    model's state, to find what the second pass leaves on it. With `whole_graphs`, nothing is cut and there is one pass.
    """
    anchor = torch.zeros((), requires_grad=True)
    by_output: dict[int, dict[int, Tensor]] = defaultdict(dict)

    def cut(output: Tensor, batch: int, number: int) -> Tensor:
        return _Cut.apply(anchor, [output], partial(by_output[batch].__setitem__, number))

    with open_epoch() as epoch, _OutputHooks(cut).of(module) as outputs:
        value = epoch.total(lambda n: outputs.begin(None if whole_graphs or epoch.saved_bytes < LARGEST_GRAPH else n))
        if value is None or not value.requires_grad:
            return value, [None] * len(inputs)
        gradient = total_derivative(value * scale, [*inputs, anchor])[:-1]
    if not any(by_output.values()):
        return value.detach(), gradient

    terms: list[Tensor] = []

    def weigh(output: Tensor, batch: int, number: int) -> Tensor:
        if number in by_output[batch]:
            terms.append((output * by_output[batch].pop(number)).sum())
        return output

    with open_epoch() as epoch, _OutputHooks(weigh).of(module) as outputs:
        leftovers = LeftoverGraphs(new_state(), anchor)
        for number, (loader, batch) in enumerate(epoch.batches):
            outputs.begin(number)
            epoch.step(loader, batch)
            outputs.begin(None)
            if terms:
                gradient = accumulate(gradient, batch_derivative(terms, inputs, anchor))
            terms.clear()
            leftovers.cut()
    return value.detach(), gradient
