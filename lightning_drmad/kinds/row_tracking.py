"""Follows the examples of a batch through a step, so that each entry of a loss is known to be one example's.

A tensor's `Rows` say along which axis it runs over the examples. Most operations keep that axis, and the few that move,
merge or pick from it have a rule here. The rules need not be complete, since the outcome is checked on a real batch.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_drmad.base.tensors import is_plain, tensors_in

Note = TypeVar("Note")


class Rows(NamedTuple):
    """`owners` has, for each position along `axis`, the number within the batch of the example that is there."""

    axis: int
    owners: Tensor

    def spread(self, numbers: Tensor, tensor: Tensor) -> Tensor:
        """One of `numbers` for each example, shaped to broadcast against `tensor`."""
        return self.along_axis(numbers[self.owners.to(numbers.device)], tensor.ndim)

    def along_axis(self, vector: Tensor, ndim: int) -> Tensor:
        return vector.view([-1 if axis == self.axis else 1 for axis in range(ndim)])


class Notes(Generic[Note]):
    """A note for each of some tensors, which keeps none of them alive."""

    def __init__(self) -> None:
        self._notes: dict[int, tuple[weakref.ref[Tensor], Note]] = {}

    def __bool__(self) -> bool:
        return bool(self._notes)

    def __setitem__(self, tensor: Tensor, note: Note) -> None:
        self._notes[id(tensor)] = weakref.ref(tensor), note

    def get(self, tensor: object) -> Note | None:
        found = self._notes.get(id(tensor))
        return found[1] if found and found[0]() is tensor else None


class RowTracker:
    """The `Rows` of the tensors of a batch of `count` examples, and of whatever `follow` has seen made from them."""

    def __init__(self, batch: Any, count: int) -> None:
        self._rows, owners = Notes[Rows](), torch.arange(count, device="cpu")
        for tensor in tensors_in(batch):
            if count in tensor.shape[:2]:
                self._rows[tensor] = Rows(tensor.shape.index(count), owners)

    def of(self, tensor: object) -> Rows | None:
        return self._rows.get(tensor)

    def follow(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], output: Any) -> None:
        """Take note of one call of the torch function `name`."""
        sources = [(x, rows) for x in tensors_among([*args, *kwargs.values()]) if (rows := self.of(x))]
        for result in tensors_among([output]) if sources else ():
            if not is_plain(result) or not result.ndim or self.of(result):
                continue
            rule = _RULES.get(name, _kept) if args and sources[0][0] is args[0] else _kept
            if name in _JOINS:
                rows = _joined(name, args[0], [self.of(x) for x in args[0]], _argument(args, kwargs, 1, "dim", 0))
            else:  # an elementwise result takes after the operand of its own shape
                source = max(sources, key=lambda each: each[0].shape == result.shape) if rule is _kept else sources[0]
                rows = rule(*source, result, args, kwargs)
            if rows and rows.axis < result.ndim and result.shape[rows.axis] == len(rows.owners):
                self._rows[result] = rows


def tensors_among(items: Sequence[Any]) -> list[Tensor]:
    """The tensors among `items`, and within those that are lists or tuples."""
    flat = (x for item in items for x in (item if isinstance(item, list | tuple) else [item]))
    return [x for x in flat if isinstance(x, Tensor)]


def _argument(args: Sequence[Any], kwargs: dict[str, Any], place: int, name: str, default: Any = None) -> Any:
    return args[place] if len(args) > place else kwargs.get(name, kwargs.get("axis", default))


def reduced_axes(tensor: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> list[int]:
    """The axes that a call such as `tensor.sum(dim)` reduces."""
    dim = _argument(args, kwargs, 1, "dim")
    axes = [dim] if isinstance(dim, int) else dim if isinstance(dim, list | tuple) and dim else range(tensor.ndim)
    return [axis % tensor.ndim for axis in axes]


def _kept(x: Tensor, rows: Rows, result: Tensor, *_: Any) -> Rows | None:
    """The axis stays where it is, as counted from the left or else from the right, or is the only one of its size."""
    places = (rows.axis, rows.axis + result.ndim - x.ndim, *range(result.ndim))
    axis = next((a for a in places if 0 <= a < result.ndim and result.shape[a] == len(rows.owners)), None)
    return None if axis is None else Rows(axis, rows.owners)


def _reduced(x: Tensor, rows: Rows, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> Rows | None:
    if len(args) > 1 and isinstance(args[1], Tensor):  # the elementwise form of max and min
        return _kept(x, rows, result)
    if rows.axis in (axes := reduced_axes(x, args, kwargs)):
        return None
    return rows if result.ndim == x.ndim else Rows(rows.axis - sum(axis < rows.axis for axis in axes), rows.owners)


def _moved(name: str) -> Callable[..., Rows | None]:
    """The rule for an operation that only reorders the axes."""

    def rule(x: Tensor, rows: Rows, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> Rows | None:
        marked = getattr(rows.along_axis(torch.zeros(2, device="cpu"), x.ndim), name)
        marked = marked if isinstance(marked, Tensor) else marked(*args[1:], **kwargs)
        return Rows(marked.shape.index(2), rows.owners)

    return rule


def _reshaped(x: Tensor, rows: Rows, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> Rows | None:
    outer, inner = math.prod(x.shape[: rows.axis]), math.prod(x.shape[rows.axis + 1 :])
    if result.numel() != x.numel() or not x.numel():  # a view as another dtype
        return _kept(x, rows, result)
    # The axes before `first` and from `last` on lie wholly outside or inside the examples' axis.
    before = [math.prod(result.shape[:axis]) for axis in range(result.ndim + 1)]
    first = max(axis for axis in range(result.ndim) if outer % before[axis] == 0)
    last = min(axis for axis in range(first + 1, result.ndim + 1) if inner % (x.numel() // before[axis]) == 0)
    if len(rows.owners) == 1:
        return _kept(x, rows, result) or Rows(0, rows.owners.expand(len(result)))
    if last == first + 1 and result.shape[first] == len(rows.owners):
        return Rows(first, rows.owners)
    owners = rows.owners.repeat_interleave(inner // (x.numel() // before[last])).repeat(outer // before[first])
    return _rows_in(owners.view([size if first <= axis < last else 1 for axis, size in enumerate(result.shape)]))


def _indexed(x: Tensor, rows: Rows, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> Rows | None:
    index = args[1] if isinstance(args[1], tuple) else (args[1],)
    index = tuple(part.cpu() if isinstance(part, Tensor) else part for part in index)
    masks = [part.ndim if isinstance(part, Tensor) and part.dtype == torch.bool else 1 for part in index]
    reach = x.ndim if any(part is Ellipsis for part in index) else max(sum(masks), rows.axis + 1)
    shape = [size if axis < reach else 1 for axis, size in enumerate(x.shape)]
    return _rows_in(rows.along_axis(rows.owners, x.ndim).expand(shape)[index], _kept(x, rows, result))


def _masked(x: Tensor, rows: Rows, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> Rows | None:
    mask = _argument(args, kwargs, 1, "mask").cpu()
    return Rows(0, rows.along_axis(rows.owners, x.ndim).expand(x.shape).masked_select(mask))


def _along(name: str, dim_at: int, dim_name: str = "dim") -> Callable[..., Rows | None]:
    """The rule for an operation that picks or repeats entries along one axis."""

    def rule(x: Tensor, rows: Rows, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> Rows | None:
        if (dim := _argument(args, kwargs, dim_at, dim_name)) is None or dim % x.ndim != rows.axis:
            return _kept(x, rows, result)
        rest = [a.cpu() if isinstance(a, Tensor) else a for a in args[1:]]
        named = {key: a.cpu() if isinstance(a, Tensor) else a for key, a in kwargs.items()}
        return Rows(rows.axis, getattr(rows.along_axis(rows.owners, x.ndim), name)(*rest, **named).flatten())

    return rule


def _joined(name: str, parts: Sequence[Tensor], rows: list[Rows | None], dim: int) -> Rows | None:
    if (first := next((each for each in rows if each), None)) is None:
        return None
    if name == "stack":
        return Rows(first.axis + (dim % (parts[0].ndim + 1) <= first.axis), first.owners)
    if dim % parts[0].ndim != first.axis:
        return first
    known = [each.owners for each in rows if each and each.axis == first.axis]
    return Rows(first.axis, torch.cat(known)) if len(known) == len(rows) else None


def _rows_in(owners: Tensor, hint: Rows | None = None) -> Rows | None:
    """The `Rows` of a tensor whose entries belong to these `owners`, or None if they vary along several axes."""
    if not owners.ndim or not owners.numel():
        return Rows(0, owners.flatten())
    owners = owners[tuple(slice(None) if stride else slice(1) for stride in owners.stride())]
    varying = [axis for axis in range(owners.ndim) if (owners != owners.narrow(axis, 0, 1)).any()]
    if len(varying) > 1:
        return None
    axis = varying[0] if varying else hint.axis if hint and len(hint.owners) == 1 else 0
    return Rows(axis, owners.movedim(axis, -1).reshape(-1, owners.shape[axis])[0])


_JOINS = ("cat", "concat", "concatenate", "stack")
_RESHAPES = ("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze")
_REDUCTIONS = ("sum", "mean", "nansum", "nanmean", "max", "min", "amax", "amin", "logsumexp", "prod", "var", "std")
_RULES: dict[str, Callable[..., Rows | None]] = {
    **dict.fromkeys(_RESHAPES, _reshaped),
    **dict.fromkeys((*_REDUCTIONS, "argmax", "argmin", "any", "all"), _reduced),
    **{name: _moved(name) for name in ("transpose", "permute", "movedim", "swapaxes", "t", "T", "mT")},
    "__getitem__": _indexed,
    "masked_select": _masked,
    "index_select": _along("index_select", 1),
    "repeat_interleave": _along("repeat_interleave", 2),
}
