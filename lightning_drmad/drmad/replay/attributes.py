"""Records the numbers, flags and strings on a model during training, and restores them for a replay.

A replayed step must see what the real one saw, such as an annealed loss weight or a layer's train mode. `Attributes`
restores those values. `Caches` restores tensors that a layer resizes along with them, such as a table of positions that
is kept beside its length.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_drmad.adapter.fit import HPARAMS, MODULE_BOOKKEEPING
from lightning_drmad.adapter.packages import ROOT_PACKAGES
from lightning_drmad.autodiff.running_statistics import tracking_layers
from lightning_drmad.base.tensors import is_plain

#: (submodule path, the dict on it that holds the value or "" for the submodule itself, name)
Slot = tuple[str, str, str]
_BOOKKEEPING = {*vars(nn.Module()), *MODULE_BOOKKEEPING} - {"training"}
_FRAMEWORKS = tuple(f"{name}." for name in ("torch", *ROOT_PACKAGES))
_MOST_VERSIONS = 16  # of one layer's cached tensors


class Attributes:
    """Reads a model's scalar attributes before each training step, and writes them back before its replay.

    A slot is the address of one value: an attribute of a submodule, an entry of its `hparams`, or a buffer of one
    element. A reading is a pair: a tuple of values in the order of `slots`, which many steps share, and the `(slot
    number, value)` entries that differ from it. Slots are only ever added, so earlier readings stay valid.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self.slots: list[Slot] = []
        self._places: list[tuple[dict[str, Any], str, Any]] = []
        self._has_tensors = False
        self._last_found: tuple[Any, ...] = ()
        self._last_reading: tuple[Any, ...] = ((), ())
        self._caches = Caches()

    def discover(self) -> None:
        """Search the model, and follow the scalar attributes that have appeared since the last call."""
        counters = {id(layer) for layer in tracking_layers(self._module)}
        found = []
        for path, module in self._module.named_modules():
            if not isinstance(module, Metric):
                found += [
                    (path, "", k) for k, v in _with_defaults(module).items() if _is_setting(v) and k not in _BOOKKEEPING
                ]
                found += [(path, HPARAMS, k) for k, v in _holder(module, HPARAMS).items() if _is_setting(v)]
            if id(module) not in counters:
                found += [(path, "_buffers", k) for k, v in module._buffers.items() if _is_one_number(v)]
        self.follow(found)

    def follow(self, slots: list[Slot]) -> None:
        """Include these slots in later readings, unless they are included already."""
        known = set(self.slots)
        for path, where, name in (slot for slot in slots if slot not in known):
            self.slots.append((path, where, name))
            owner = self._module.get_submodule(path)
            self._places.append((_holder(owner, where), name, None if where else getattr(type(owner), name, None)))
            self._has_tensors |= where == "_buffers"
            if not where:
                self._caches.add(vars(owner), name, len(self.slots) - 1)

    def read(self) -> tuple[Any, ...]:
        """Return a reading of the present values. If none has changed, it is the same object as the last."""
        found = tuple([holder.get(name, default) for holder, name, default in self._places])
        try:
            if not self._has_tensors and found == self._last_found:
                return self._last_reading
        except (RuntimeError, ValueError):  # a number has become an array, which has no truth value
            pass
        found = tuple([_plain(value) for value in found])
        if found != self._last_found:
            base = self._last_reading[0] if len(found) == len(self._last_found) else found
            changes = tuple([(slot, value) for slot, (value, old) in enumerate(zip(found, base)) if value != old])
            self._last_found, self._last_reading = found, (base, changes)
            self._caches.note(found)
        return self._last_reading

    def write(self, reading: tuple[Any, ...]) -> None:
        """Set the model's attributes to a reading. A slot that held no scalar at the time is left alone."""
        base, changes = reading
        self._caches.put_back(base, changes)
        for slot, value in (*enumerate(base), *changes):
            if value is not None:
                holder, name, _ = self._places[slot]
                now = holder.get(name)
                holder[name] = now.detach().new_full(now.shape, value) if isinstance(now, Tensor) else value


def _with_defaults(module: nn.Module) -> dict[str, Any]:
    """The module's instance attributes, with the class attributes of the user's own classes as their defaults."""
    own = (kind for kind in reversed(type(module).__mro__) if not kind.__module__.startswith(_FRAMEWORKS))
    return {k: v for kind in own for k, v in vars(kind).items() if not k.startswith("__")} | vars(module)


def _holder(module: nn.Module, where: str) -> dict[str, Any]:
    """The dict that holds a slot's value: the module's own attributes, or its dict named `where`."""
    holder = vars(module).get(where) if where else vars(module)
    return holder if isinstance(holder, dict) else {}


def _is_setting(value: object) -> bool:
    return type(value) in (bool, int, float, str) or isinstance(value, np.number | np.bool_)


def _is_one_number(value: Tensor | None) -> bool:
    return value is not None and not nn.parameter.is_lazy(value) and is_plain(value) and value.numel() == 1


def _plain(value: Any) -> Any:
    """The value as a Python number, flag or string; None if it is anything else."""
    if type(value) in (bool, int, float, str):
        return value
    return value.item() if _is_setting(value) or (isinstance(value, Tensor) and value.numel() == 1) else None


@dataclass
class _Layer:
    """One submodule's slots by name, and the tensors that it held at each combination of their values."""

    attributes: dict[str, Any]
    slots: dict[str, int] = field(default_factory=dict)
    versions: dict[tuple[Any, ...], dict[str, Tensor]] = field(default_factory=dict)

    @property
    def buffers(self) -> dict[str, Any]:
        return self.attributes.get("_buffers") if isinstance(self.attributes.get("_buffers"), dict) else {}  # type: ignore[return-value]

    def key(self, values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(values[slot] for slot in self.slots.values() if slot < len(values))


class Caches:
    """Restores the tensors that a layer resizes when one of its scalar attributes changes.

    A layer may keep a table together with its length. Restoring the length alone would leave the two in disagreement.
    """

    def __init__(self) -> None:
        self._layers: dict[int, _Layer] = {}
        self._changing_layers: dict[int, _Layer] = {}

    def add(self, attributes: dict[str, Any], name: str, slot: int) -> None:
        """Register a slot of the layer whose `vars` are `attributes`. The train mode is ignored."""
        if name != "training":
            self._layers.setdefault(id(attributes), _Layer(attributes)).slots[name] = slot

    def note(self, values: Sequence[Any]) -> None:
        """Remember each layer's tensors, if its slots have these values for the first time."""
        for identity, layer in self._layers.items():
            if len(layer.versions) < _MOST_VERSIONS and (key := layer.key(values)) not in layer.versions:
                items = (layer.attributes | layer.buffers).items()
                layer.versions[key] = {name: x for name, x in items if type(x) is Tensor and not x.requires_grad}
                if len(layer.versions) > 1 and layer.versions[key]:
                    self._changing_layers[identity] = layer

    def put_back(self, base: Sequence[Any], changes: Sequence[tuple[int, Any]]) -> None:
        """Restore the tensors that went with a reading, wherever the present ones have another shape."""
        values = list(base) if self._changing_layers else []
        for slot, value in changes if values else ():
            values[slot] = value
        for layer in self._changing_layers.values():
            for name, tensor in layer.versions.get(layer.key(values), {}).items():
                holder = layer.buffers if name in layer.buffers else layer.attributes
                if getattr(holder.get(name), "shape", None) != tensor.shape:  # one of the same shape may be newer
                    holder[name] = tensor.clone()
