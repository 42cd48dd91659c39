"""Notices weights that change when the optimizer is not changing them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from lightning_drmad.errors import DrMADError
from lightning_drmad.tracing.saving import is_plain


class WeightGuard:
    """Compares checksums across the gaps where hooks swap, average or prune: validation, and the end of an epoch."""

    def __init__(self, module: nn.Module, trained: Sequence[Tensor]) -> None:
        self._trained = list(trained)
        known = {id(parameter) for parameter in trained}
        self._others = {
            n: p
            for n, p in module.named_parameters()
            if id(p) not in known and not nn.parameter.is_lazy(p) and is_plain(p)
        }
        self._others_at_start = checksums(list(self._others.values()))
        self._expected: list[float] | None = None

    def look(self) -> None:
        """The trained weights must now be as at the last look, if no step came between."""
        now = checksums(self._trained)
        if self._expected is not None and now != self._expected:
            raise _changed()
        self._expected = now

    def before_step(self) -> None:
        if self._expected is not None:
            self.look()
            self._expected = None

    def check_others(self) -> None:
        for name, then, now in zip(self._others, self._others_at_start, checksums(list(self._others.values()))):
            if then != now:
                raise DrMADError(
                    f"{name} was frozen or outside the optimizer at the start, but has changed: weight averaging "
                    "(an EMA copy) or unfreezing during training is not supported. Keep it fixed while tuning."
                )


@contextmanager
def unchanged(trained: list[Tensor]) -> Iterator[None]:
    before = checksums(trained)
    yield
    if checksums(trained) != before:
        raise _changed()


def _changed() -> DrMADError:
    return DrMADError(
        "The weights changed between optimizer steps, as in weight averaging, pruning or loading a checkpoint from a "
        "hook. That cannot be reversed. Use Online, or tune without it and add it to a final fit with Frozen."
    )


@torch.no_grad()
def checksums(tensors: list[Tensor]) -> list[float]:
    sums = [tensor.sum().float() + tensor.abs().sum().float() for tensor in tensors]
    return torch.stack(sums).nan_to_num().tolist() if sums else []
