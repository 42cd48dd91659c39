"""Communication between the processes, or ranks, of a distributed job. In a single process it costs nothing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_drmad.errors import DivergenceError, DrMADError
from lightning_drmad.storage import from_bytes, to_bytes


@dataclass(frozen=True)
class Ranks:
    """This process's place in its group, and the collective operations on that group.

    Every rank must make the same calls in the same order. The default is a process that works alone.
    """

    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    def average_(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its mean over the ranks, in one message."""
        if self.size == 1 or not tensors:
            return
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors]).div_(self.size)
        dist.all_reduce(flat)
        for tensor, mean in zip(tensors, flat.split([tensor.numel() for tensor in tensors])):
            tensor.copy_(mean.view_as(tensor))

    def mean(self, numbers: list[float]) -> list[float]:
        """Return each number's mean over the ranks."""
        if self.size == 1:
            return numbers
        self.average_([tensor := torch.tensor(numbers, dtype=torch.float32, device=self.device)])
        return tensor.tolist()

    def gather(self, content: Any) -> list[Any]:
        """Return every rank's `content`, in rank order.

        The content must be tensors and plain data: unlike `all_gather_object`, this runs no pickled code.
        """
        if self.size == 1:
            return [content]
        mine = torch.frombuffer(bytearray(to_bytes(content)), dtype=torch.uint8).to(self.device)
        lengths = [torch.zeros(1, dtype=torch.long, device=self.device) for _ in range(self.size)]
        dist.all_gather(lengths, torch.tensor([len(mine)], device=self.device))
        gathered = []
        for source, length in enumerate(lengths):
            message = mine if source == self.rank else mine.new_empty(int(length))
            dist.broadcast(message, source)
            gathered.append(from_bytes(message.cpu().numpy().tobytes()))
        return gathered

    def from_first(self, content: Any) -> Any:
        """Return rank 0's `content` on every rank."""
        return self.gather(content if self.rank == 0 else None)[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises `DrMADError` on any rank, raise on every rank, so that none goes on alone."""
        try:
            yield
        except DrMADError as error:
            self.gather((isinstance(error, DivergenceError), str(error)))
            raise
        for rank, report in enumerate(self.gather(None)):
            if report is not None:
                diverged, message = report
                raise (DivergenceError if diverged else DrMADError)(f"On rank {rank}: {message}")


@contextmanager
def alone() -> Iterator[None]:
    """Hide the process group within the block, so that this rank can work without the others.

    Otherwise torchmetrics and `prepare_data` would wait for ranks that are doing other work.
    """
    if not (dist.is_available() and dist.is_initialized()):
        yield
        return
    world = dist.GroupMember.WORLD
    dist.GroupMember.WORLD = None
    try:
        yield
    finally:
        dist.GroupMember.WORLD = world
