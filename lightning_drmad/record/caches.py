"""Tensors that a layer rebuilds in another shape when one of its numbers changes, such as a mask for a batch size.

A replay puts such a number back, so it must put back the tensors that went with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

_MOST_VERSIONS = 16


@dataclass
class _Layer:
    attributes: dict[str, Any]
    slots: dict[str, int] = field(default_factory=dict)
    versions: dict[tuple[Any, ...], dict[str, Tensor]] = field(default_factory=dict)

    @property
    def buffers(self) -> dict[str, Any]:
        return self.attributes.get("_buffers") if isinstance(self.attributes.get("_buffers"), dict) else {}  # type: ignore[return-value]

    def key(self, values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(values[slot] for slot in self.slots.values() if slot < len(values))


class Caches:
    def __init__(self) -> None:
        self._layers: dict[int, _Layer] = {}
        self._changing: dict[int, _Layer] = {}

    def add(self, attributes: dict[str, Any], name: str, slot: int) -> None:
        if name != "training":
            self._layers.setdefault(id(attributes), _Layer(attributes)).slots[name] = slot

    def note(self, values: Sequence[Any]) -> None:
        for identity, layer in self._layers.items():
            if len(layer.versions) < _MOST_VERSIONS and (key := layer.key(values)) not in layer.versions:
                items = (layer.attributes | layer.buffers).items()
                layer.versions[key] = {name: x for name, x in items if type(x) is Tensor and not x.requires_grad}
                if len(layer.versions) > 1 and layer.versions[key]:
                    self._changing[identity] = layer

    def put_back(self, base: Sequence[Any], changes: Sequence[tuple[int, Any]]) -> None:
        values = list(base) if self._changing else []
        for slot, value in changes if values else ():
            values[slot] = value
        for layer in self._changing.values():
            for name, tensor in layer.versions.get(layer.key(values), {}).items():
                holder = layer.buffers if name in layer.buffers else layer.attributes
                if getattr(holder.get(name), "shape", None) != tensor.shape:  # one of the same shape may be newer
                    holder[name] = tensor.clone()
