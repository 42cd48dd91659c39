"""Communication between the processes, or ranks, of a distributed job. In a single process it costs nothing."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_drmad.base.errors import DivergenceError, DrMADError, NoLoss, RanksApart, is_out_of_memory
from lightning_drmad.base.serialisation import from_bytes, to_bytes
from lightning_drmad.base.tensors import SMALL

# A rank that has failed waits for the others for so many seconds, or for this many times as long as any block has
# taken. They never come if they wait inside the user's own step.
_LEAST_PATIENCE, _PATIENCE = 10.0, 3.0
_SHARED_ERRORS = {kind.__name__: kind for kind in (NoLoss, DivergenceError, DrMADError, MemoryError)}


@dataclass
class _Agreement:
    """The state of `Ranks.together`: how many of its blocks are open, and the last error that every rank knows of."""

    depth: int = 0
    known: int | None = None  # its id, since the error itself would keep its frames alive
    longest: float = 0.0  # the seconds of the slowest block so far


@dataclass(frozen=True)
class Ranks:
    """This process's place in its group, and the collective operations on that group.

    Every rank must make the same calls in the same order. The default is a process that works alone.
    """

    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    _agreement: _Agreement = field(default_factory=_Agreement, compare=False, repr=False)

    def average_(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its mean over the ranks. Small tensors share a message."""
        if self.size == 1:
            return
        for group in _in_groups(tensors):
            flat = torch.cat([tensor.reshape(-1) for tensor in group]).div_(self.size)
            self._meet()
            dist.all_reduce(flat)
            for tensor, mean in zip(group, flat.split([tensor.numel() for tensor in group])):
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
        self._meet()
        return self._gathered(content)

    def _gathered(self, content: Any) -> list[Any]:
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
        """If the block raises on any rank, raise on every rank, so that none goes on alone or waits for ever.

        The block may make collective calls through this object. Every rank gets the same kind of error.
        """
        self._agreement.depth += 1
        started = time.monotonic()
        try:
            yield
            self._meet()
            self._agreement.longest = max(self._agreement.longest, time.monotonic() - started)
        except RanksApart:
            raise
        except Exception as error:
            if id(error) != self._agreement.known:
                self._meet(error)
            raise
        finally:
            self._agreement.depth -= 1
            self._agreement.known = self._agreement.known if self._agreement.depth else None

    def _meet(self, error: Exception | None = None) -> None:
        """Inside `together`, learn whether any rank has failed, and if so raise the error of the first that has."""
        if self.size == 1 or not self._agreement.depth:
            return
        failures = torch.tensor([float(error is not None)], device=self.device)
        if error is None:
            dist.all_reduce(failures)
        else:
            self._wait_for_the_others(failures, error)
        if not failures:
            return
        reports = self._gathered(None if error is None else _report(error))
        rank, (kind, message) = next((rank, report) for rank, report in enumerate(reports) if report)
        if error is None or _report(error)[0] != kind:
            error = _SHARED_ERRORS.get(kind, RuntimeError)(f"On rank {rank}: {message}")
        self._agreement.known = id(error)
        raise error

    def _wait_for_the_others(self, failures: Tensor, error: Exception) -> None:
        patience = timedelta(seconds=max(_LEAST_PATIENCE, _PATIENCE * self._agreement.longest))
        try:
            dist.all_reduce(failures, async_op=True).wait(patience)
        except RuntimeError:
            raise RanksApart(
                f"Rank {self.rank} failed with {error!r}, and the other ranks did not come to hear of it. They are "
                "probably waiting for it in a collective of your own step, such as all_gather, so the fit cannot go "
                "on. Mend that error, and resume from the last checkpoint."
            ) from error


def _report(error: Exception) -> tuple[str, str]:
    """The kind of an error and its message, as plain text."""
    kinds = (name for name, kind in _SHARED_ERRORS.items() if isinstance(error, kind))
    kind = MemoryError.__name__ if is_out_of_memory(error) else next(kinds, "")
    return kind, str(error) if kind else repr(error)


def _in_groups(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """The tensors in order, in groups that are small enough to copy."""
    group, size = list[Tensor](), 0
    for tensor in tensors:
        if group and size + tensor.nbytes > SMALL:
            yield group
            group, size = [], 0
        group.append(tensor)
        size += tensor.nbytes
    yield from [group] * bool(group)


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
