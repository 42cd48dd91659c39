"""Lists of tensors treated as one vector."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

#: The bytes of weights up to which a copy costs little.
SMALL = 2**24


def norm(vector: Sequence[Tensor]) -> Tensor:
    return torch.linalg.vector_norm(torch.stack(torch._foreach_norm(list(vector))))


def dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    return torch.stack([torch.dot(a.reshape(-1), b.reshape(-1)) for a, b in zip(first, second)]).sum()


def distance(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    return torch.linalg.vector_norm(torch.stack([torch.dist(a, b) for a, b in zip(first, second)]))


def copy_of(vector: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in vector]


def host_copy_of(vector: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() if tensor.is_cpu else tensor.detach().cpu() for tensor in vector]


def bytes_of(vector: Sequence[Tensor]) -> int:
    return sum(tensor.nbytes for tensor in vector)


def zeros_for_none(vector: Sequence[Tensor | None], like: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(other) if tensor is None else tensor.to_dense() for tensor, other in zip(vector, like)]


def accumulate(total: list[Tensor | None] | None, more: Sequence[Tensor | None]) -> list[Tensor | None]:
    """`total + more`, where None is zero. Out of place, because autograd's results may share memory."""
    if total is None:
        return list(more)
    return [b if a is None else a if b is None else a + b for a, b in zip(total, more)]
