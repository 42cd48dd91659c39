"""Saves tensors only when an operation is about to overwrite them, so that a frozen backbone is never copied."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_drmad.base.shelf import Shelf
from lightning_drmad.base.tensors import SMALL, bytes_of, is_plain


class LazyCopies:
    """The contents of some tensors at one moment, of which only those that have since been written to take memory."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._aliases = [(tensor, tensor.data) for tensor in tensors]
        self._unsaved: dict[int, list[Tensor]] = {}  # by the address of their storage
        for _, alias in self._aliases:
            self._unsaved.setdefault(_address(alias), []).append(alias)
        self._saved: list[tuple[list[Tensor], Shelf]] = []

    def before_writing(self, address: int) -> None:
        if aliases := self._unsaved.pop(address, None):
            self._saved.append((aliases, Shelf(aliases)))

    def restore(self) -> None:
        for aliases, shelf in self._saved:
            for alias, saved in zip(aliases, shelf):
                alias.copy_(saved)
        for tensor, alias in self._aliases:
            if _address(tensor) != _address(alias):  # something has assigned to `.data`
                tensor.data = alias


class CopyOnWrite(TorchDispatchMode):
    """A context in which `LazyCopies` of a module's frozen matrices hear of every write.

    It slows each operation a little. So it covers nothing, and need not be entered, unless those matrices are large.
    """

    supports_higher_order_operators = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        tensors = (x for x in (*module.parameters(), *module.buffers()) if not nn.parameter.is_lazy(x))
        # Vectors are left out: batch_norm writes to its statistics without declaring it.
        frozen = [x for x in tensors if not x.requires_grad and x.ndim > 1 and is_plain(x) and not x.is_inference()]
        self.covered = frozen if bytes_of(frozen) > SMALL else []
        self._listeners: weakref.WeakSet[LazyCopies] = weakref.WeakSet()

    def copies(self) -> LazyCopies:
        """The covered tensors as they are now."""
        self._listeners.add(copies := LazyCopies(self.covered))
        return copies

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        for position, name in _written_arguments(func):
            written = args[position] if position < len(args) else kwargs.get(name)
            for tensor in written if isinstance(written, list | tuple) else (written,):
                for listener in self._listeners if isinstance(tensor, Tensor) and is_plain(tensor) else ():
                    listener.before_writing(_address(tensor))
        return func(*args, **kwargs)


@cache
def _written_arguments(operation: Any) -> list[tuple[int, str]]:
    arguments = operation._schema.arguments if isinstance(operation, torch._ops.OpOverload) else ()
    return [(place, each.name) for place, each in enumerate(arguments) if each.alias_info and each.alias_info.is_write]


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata
