"""Small functions on tensors and batches. Most treat a list of tensors as one long vector."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn.utils import get_total_norm

#: A model whose weights take at most this many bytes (16 MB) is cheap to copy.
SMALL = 2**24


def are_finite(vector: Sequence[Tensor | None]) -> bool:
    """Return whether no entry is NaN or infinite, with a single wait for the device."""
    dense = [tensor.to_dense() for tensor in vector if tensor is not None]
    return not dense or bool(get_total_norm(dense).isfinite())


def dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    return dots(first, second).sum()


def dots(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """Return each tensor's term of `dot`."""
    return torch.stack([torch.dot(a.reshape(-1), b.reshape(-1)) for a, b in zip(first, second)])


def distance(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    return torch.linalg.vector_norm(torch.stack([torch.dist(a, b) for a, b in zip(first, second)]))


def copy_of(vector: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in vector]


def host_copy_of(vector: Sequence[Tensor]) -> list[Tensor]:
    """Return detached copies on the CPU."""
    return [tensor.detach().clone() if tensor.is_cpu else tensor.detach().cpu() for tensor in vector]


def on_cpu(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return detached copies on the CPU, even of tensors that are already there."""
    return {key: tensor.detach().to("cpu", copy=True) for key, tensor in tensors.items()}


def bytes_of(vector: Sequence[Tensor]) -> int:
    return sum(tensor.nbytes for tensor in vector)


def zeros_for_none(vector: Sequence[Tensor | None], like: Sequence[Tensor]) -> list[Tensor]:
    """Return `vector` as dense tensors, with each None replaced by zeros shaped as its counterpart in `like`."""
    return [torch.zeros_like(other) if tensor is None else tensor.to_dense() for tensor, other in zip(vector, like)]


def accumulate(total: list[Tensor | None] | None, more: Sequence[Tensor | None]) -> list[Tensor | None]:
    """Return `total + more`, where None stands for zero. It is out of place, as autograd's results may share memory."""
    if total is None:
        return list(more)
    return [b if a is None else a if b is None else a + b for a, b in zip(total, more)]


def is_plain(tensor: Tensor) -> bool:
    """Return whether the tensor is an ordinary dense one: not sparse, nested, quantised or a wrapper of others.

    The library treats tensors that are not plain as constants.
    """
    wraps = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_quantized or wraps)


def is_weight(tensor: object) -> bool:
    """Return whether this is a parameter, or a view of one."""
    return isinstance(tensor, Tensor) and isinstance(tensor if tensor._base is None else tensor._base, nn.Parameter)


def copy_of_batch(batch: Any, *, to: torch.device | None = None) -> Any:
    """Return a deep copy of a batch, with its tensors detached and, if `to` is given, on that device.

    A batch must be copied to be kept, because a step may change it in place and a generator may reuse its memory.
    """

    def copied(leaf: Any) -> Any:
        if not isinstance(leaf, Tensor):
            return copy.deepcopy(leaf)
        return leaf.detach().to(to or leaf.device, copy=True)

    return apply_to_collection(batch, _Leaf, copied, allow_frozen=True)


def tensors_in(batch: Any) -> list[Tensor]:
    """Return the plain tensors of a batch, in order."""
    found: list[Tensor] = []
    apply_to_collection(batch, Tensor, found.append, allow_frozen=True)
    return [tensor for tensor in found if is_plain(tensor)]


class _LeafType(type):
    """The metaclass that makes `isinstance(item, _Leaf)` true for anything but a container."""

    def __instancecheck__(cls, item: Any) -> bool:
        return not (isinstance(item, Mapping | list | tuple) or is_dataclass(item))


class _Leaf(metaclass=_LeafType):
    """The type of every item that `apply_to_collection` does not look inside."""


@torch.no_grad()
def checksums(tensors: list[Tensor]) -> list[float]:
    """Return one number for each tensor, as a cheap way to notice later that it has changed."""
    sums = [tensor.sum().float() + tensor.abs().sum().float() for tensor in tensors]
    return torch.stack(sums).nan_to_num().tolist() if sums else []


def random_direction(tensors: Sequence[Tensor], seed: int) -> list[Tensor]:
    """Return Gaussian noise with each tensor's shape and typical size, without touching the global random state."""
    generator = torch.Generator().manual_seed(seed)
    scales = [float(tensor.detach().square().mean().sqrt().nan_to_num()) or 0.1 for tensor in tensors]
    noise = (torch.randn(tensor.shape, generator=generator, dtype=torch.float32) for tensor in tensors)
    return [part.to(tensor).mul_(scale) for part, tensor, scale in zip(noise, tensors, scales)]


def by_channel(vector: Tensor, like: Tensor) -> Tensor:
    """Reshape a vector with one entry for each channel to broadcast against `like`, which has the shape (N, C, ...)."""
    return vector.view(-1, *(1,) * (like.ndim - 2))
