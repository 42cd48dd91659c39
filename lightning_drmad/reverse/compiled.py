"""Runs the adjoint loop's body as one compiled graph: interpolation, double backward and adjoint update.

`torch.compile` cannot differentiate twice, so the body is first traced down to plain operations with `make_fx`.
"""

from __future__ import annotations

import time
import warnings
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.utils._pytree import tree_leaves

from lightning_drmad.errors import DrMADWarning
from lightning_drmad.reverse.flow import FlowWalk, Gains, Stride
from lightning_drmad.reverse.method import Adjoint, Point, StepBack
from lightning_drmad.reverse.vectors import copy_of

_AGREEMENT = 1e-3
_MOST_GRAPHS = 4


class Compiler:
    """Keeps its graphs from fit to fit, and checks each against the eager step the first time a fit uses it.

    A step that it cannot take (accumulation, clipping, several ranks, live running statistics) runs eagerly.
    """

    def __init__(self) -> None:
        self.seconds_compiling = 0.0
        self.steps_compiled = 0
        self._graphs: dict[Any, Callable[..., list[Tensor]]] = {}
        self._checked: weakref.WeakKeyDictionary[FlowWalk, set[Any]] = weakref.WeakKeyDictionary()
        self._given_up = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, ()

    def take(self, step_back: StepBack, walk: FlowWalk, point: Point, adjoint: Adjoint) -> list[Tensor]:
        run, step = walk.run, walk.run.steps[point.index]
        if self._given_up or len(step.losses) == 0 or adjoint.statistics.matter():
            return step_back(walk, point, adjoint)
        if step.window > 1 or step.clipping or run.ranks.size > 1 or run.effects.example_weights:
            self._give_up("accumulation, clipping, DDP and ExampleWeights are not compiled")
            return step_back(walk, point, adjoint)
        assert isinstance(point, Stride)
        batch = run.replay.batch(point.index, 0)
        carried = [*adjoint.by_weights, *adjoint.sums.tensors(), *walk.carried()]
        numbers = carried[0].new_tensor([point.fraction, *(number for gains in point.gains for number in gains)])
        leaves = tree_leaves(batch)
        fixed = [*walk.constants(), *run.effects.coefficients(), *run.effects.values.values(), *run.replay.tensors()]
        read = [*point.left, *point.right, *(leaf for leaf in leaves if isinstance(leaf, Tensor)), numbers]
        inputs = list({id(tensor): tensor for tensor in (*carried, *fixed, *read)}.values())
        key = (
            run.replay.situation(),
            step.idle,
            tuple((tensor.shape, tensor.dtype, tensor.stride()) for tensor in inputs),
            repr([leaf for leaf in leaves if not isinstance(leaf, Tensor)]),
        )
        if key in self._checked.setdefault(walk, set()):
            self.steps_compiled += 1
            return self._graphs[key](*[tensor.detach() for tensor in inputs])
        if key not in self._graphs and len(self._graphs) == _MOST_GRAPHS:
            self._give_up("the batches or the model's attributes change too often")
            return step_back(walk, point, adjoint)

        before = copy_of(carried)
        try:
            if key not in self._graphs:
                started = time.perf_counter()
                with run.replay.holding(batch):
                    graph = _traced(step_back, walk, point, adjoint, inputs, numbers)
                self._graphs[key] = _compiled(graph, inputs)
                self.seconds_compiling += time.perf_counter() - started
                torch._foreach_copy_(carried, before)
            self._graphs[key](*[tensor.detach() for tensor in inputs])
        except Exception as error:  # tracing runs the user's code, and compiling needs a C++ compiler
            self._give_up(f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
        compiled = copy_of(carried)
        torch._foreach_copy_(carried, before)
        losses = step_back(walk, point, adjoint)
        if not self._given_up:
            if all(_same_change(*three) for three in zip(compiled, carried, before)):
                self._checked[walk].add(key)
            else:
                self._give_up("its result differs from the eager one")
        return losses

    def _give_up(self, reason: str) -> None:
        self._given_up = True
        warnings.warn(f"The reverse step runs uncompiled: {reason}.", DrMADWarning, stacklevel=1)


def _traced(
    step_back: StepBack, walk: FlowWalk, point: Stride, adjoint: Adjoint, inputs: list[Tensor], numbers: Tensor
) -> GraphModule:
    from torch.fx.experimental.proxy_tensor import make_fx

    def body(*_: Tensor) -> list[Tensor]:
        # The tracer knows the inputs by identity, so the step finds them where it always does.
        fraction, *rest = numbers.unbind()
        size = len(Gains._fields)
        gains = [Gains(*rest[start : start + size]) for start in range(0, len(rest), size)]
        return step_back(walk, replace(point, fraction=fraction, gains=gains), adjoint)

    return make_fx(body)(*inputs)


def _compiled(graph: GraphModule, inputs: list[Tensor]) -> Callable[..., list[Tensor]]:
    if any(torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()) for node in graph.graph.nodes):
        raise ValueError("the step draws random numbers, as dropout does")
    from torch._inductor import compile as inductor

    return inductor(graph, [tensor.detach() for tensor in inputs])


def _same_change(compiled: Tensor, eager: Tensor, before: Tensor) -> bool:
    rounding = 100 * torch.finfo(eager.dtype).eps * eager.norm()
    return bool(torch.dist(compiled, eager) <= _AGREEMENT * torch.dist(eager, before) + rounding)
