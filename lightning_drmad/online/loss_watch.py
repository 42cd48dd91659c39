"""Notices the first training loss that is not finite, so that the user hears of the batch and not of its effects."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit

_MOST_UNREAD = 64  # losses. Reading each one at once would make every step wait for the device


class LossWatch:
    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._unread: list[tuple[Tensor, int, int]] = []
        self._first: str | None = None

    def note(self, loss: Tensor) -> None:
        if self._first is None:
            self._unread.append((loss.detach(), self._fit.trainer.current_epoch, self._fit.batch_index))
            if len(self._unread) >= _MOST_UNREAD:
                self._read()

    def _read(self) -> None:
        unread, self._unread = self._unread, []
        finite = torch.stack([loss.reshape(()).float() for loss, _, _ in unread]).isfinite().tolist() if unread else []
        if not all(finite):
            _, epoch, batch = unread[finite.index(False)]
            on_rank = f" on rank {self._fit.ranks.rank}" if self._fit.ranks.size > 1 else ""
            self._first = f"batch {batch} of epoch {epoch}{on_rank}"

    def first_bad_batch(self) -> str | None:
        """Where a loss was first not finite, on any rank. Every rank must call it."""
        self._read()
        return next(filter(None, self._fit.ranks.gather(self._first)), None)
