"""Writes down the tensor operations that some code runs, to run them again without that code or autograd.

`make_fx` does this for one function, at a millisecond for each operation, and cannot share results between two.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lightning_drmad.tracing.saving import is_plain

Tensors = Sequence[Tensor | None]
#: Runs the first stage. It returns that stage's results, and the second stage.
Program = Callable[[Sequence[Tensor]], tuple[Tensors, Callable[[Sequence[Tensor]], Tensors]]]

_aten = torch.ops.aten
_UNREPEATABLE = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view}
_NAMES = "t mm bmm addmm view expand permute unsqueeze tanh exp neg relu"
#: These are called several times faster as methods.
_METHODS = {
    *(getattr(_aten, name).default for name in _NAMES.split()),
    *(getattr(_aten, name).Tensor for name in ("add", "sub", "mul", "div")),
    _aten.transpose.int,
    _aten.sum.dim_IntList,
}


def traced(
    first: Callable[[], Tensors], inputs: Sequence[Tensor], second: Callable[[], Tensors], later: Sequence[Tensor]
) -> Program | None:
    """Run `first`, which reads `inputs`, and then `second`, which also reads `later`.

    Other tensors are held by reference, and Python's numbers and branches are frozen, so the caller must check the
    program's results. There is no program if the code branches on a tensor's values, or writes to one it did not make.
    """
    with _Tracer() as tracer:
        stages = [tracer.stage(first, inputs), tracer.stage(second, later)]
    if not tracer.repeatable:
        return None
    try:
        program = _program(tracer.constants, *stages)
        program(inputs)[1](later)
    except Exception:  # fx cannot write every kind of argument as code
        return None
    return program


class _Stage(NamedTuple):
    inputs: list[fx.Node]
    operations: list[fx.Node]
    outputs: list[fx.Node | None]

    def compiled(self, also_returned: list[fx.Node]) -> tuple[Callable[..., Any], list[fx.Node]]:
        """A function of this stage's inputs and of the earlier nodes that it needs; and those nodes."""
        needed, kept = {*self.outputs, *also_returned}, []
        for node in reversed(self.operations):
            if node in needed or node.meta["has_effect"]:
                kept.append(node)
                needed.update(node.all_input_nodes)
        earlier = sorted(filter(None, needed.difference(kept, self.inputs)))
        graph = fx.Graph()
        copies = {node: graph.placeholder(node.name) for node in (*self.inputs, *earlier)}
        for node in reversed(kept):
            copies[node] = graph.node_copy(node, copies.__getitem__)
        graph.output(fx.node.map_arg((self.outputs, also_returned), copies.__getitem__))
        return fx.GraphModule({}, graph).forward, earlier


def _program(constants: dict[fx.Node, Tensor], first: _Stage, second: _Stage) -> Program:
    run_second, saved_nodes = second.compiled([])
    run_first, constant_nodes = first.compiled(saved_nodes)
    held = [constants[node] for node in constant_nodes]

    def program(inputs: Sequence[Tensor]) -> tuple[Tensors, Callable[[Sequence[Tensor]], Tensors]]:
        results, saved = _below_autograd(run_first, *inputs, *held)
        return results, lambda later: _below_autograd(run_second, *later, *saved)[0]

    return program


def _below_autograd(function: Callable[..., Any], *arguments: Tensor) -> Any:
    with torch._C._AutoDispatchBelowADInplaceOrView():
        return function(*arguments)


class _Tracer(TorchDispatchMode):
    """It never raises, since other ranks may be waiting inside the same step."""

    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()
        self.repeatable = True
        self.constants: dict[fx.Node, Tensor] = {}
        self._graph = fx.Graph()
        self._operations: list[fx.Node] = []
        self._nodes: dict[int, tuple[fx.Node, Tensor]] = {}  # holding each tensor keeps its id and memory its own
        self._views: dict[str, fx.Node] = {}
        self._given: set[int] = set()  # memory that the code did not make
        self._varying: set[int] = set()  # memory that is new at each run

    def stage(self, code: Callable[[], Tensors], inputs: Sequence[Tensor]) -> _Stage:
        self._operations, nodes = [], [self._graph.placeholder("given") for _ in inputs]
        self._given |= self._memory(inputs)
        self._varying |= self._memory(inputs)
        self._nodes |= {id(tensor): (node, tensor) for node, tensor in zip(nodes, inputs)}
        return _Stage(nodes, self._operations, self._as_nodes(list(code())))

    def __torch_dispatch__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.repeatable &= func.namespace == "aten" and _UNREPEATABLE.isdisjoint(func.tags)
        try:
            if self.repeatable:
                self._note(func, tuple(args), kwargs or {}, result)
        except Exception:  # not every tensor shows its memory
            self.repeatable = False
        return result

    def _note(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        arguments, options, schema = self._as_nodes(args), self._as_nodes(kwargs), func._schema
        by_name = dict(zip((each.name for each in schema.arguments), args)) | kwargs
        written = [by_name.get(each.name) for each in schema.arguments if each.is_write]
        self.repeatable &= self._given.isdisjoint(self._memory(written))
        self._varying |= self._memory([result]) - self._given
        if func.is_view:
            node = self._view(func, arguments, options)
        else:
            node = self._operation(func, arguments, options)
            node.meta["has_effect"] = bool(written) or torch.Tag.nondeterministic_seeded in func.tags
        if isinstance(result, Tensor):
            self._nodes[id(result)] = node, result
        for position, part in enumerate(result if isinstance(result, list | tuple) else ()):
            self._nodes[id(part)] = self._operation(operator.getitem, (node, position), {}), part

    def _view(self, func: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> fx.Node:
        """Autograd makes many that repeat or undo each other."""
        source = arguments[0]
        if func is _aten.detach.default:
            return source
        if func is _aten.t.default and source.target == "t":
            return source.args[0]
        if (key := repr((func, arguments, options))) not in self._views:
            self._views[key] = self._operation(func, arguments, options)
        return self._views[key]

    def _operation(self, func: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> fx.Node:
        if func in _METHODS and isinstance(arguments[0], fx.Node):
            node = self._graph.call_method(func.overloadpacket.__name__, arguments, options)
        else:
            node = self._graph.call_function(func, arguments, options)
        node.meta["has_effect"] = False
        self._operations.append(node)
        return node

    def _as_nodes(self, items: Any) -> Any:
        return fx.node.map_aggregate(items, self._as_node)

    def _as_node(self, item: Any) -> Any:
        if not isinstance(item, Tensor):
            self.repeatable &= not isinstance(item, torch.Generator | torch.UntypedStorage | torch.ScriptObject)
            return item
        if id(item) not in self._nodes:
            # A view that was made unseen would be frozen.
            self.repeatable &= self._varying.isdisjoint(self._memory([item]))
            self._given |= self._memory([item])
            self.constants[node := self._graph.placeholder("held")] = item
            self._nodes[id(item)] = node, item
        return self._nodes[id(item)][0]

    def _memory(self, items: Iterable[Any]) -> set[int]:
        tensors = [leaf for leaf in tree_leaves(list(items)) if isinstance(leaf, Tensor)]
        self.repeatable &= all(map(is_plain, tensors))
        return {tensor.untyped_storage()._cdata for tensor in tensors} if self.repeatable else set()
