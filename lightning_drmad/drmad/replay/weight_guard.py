"""Notices weights that change when the optimizer is not changing them."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import checksums, is_plain
from lightning_drmad.fit.weights import weights_changed_error


class WeightGuard:
    """Raises if something other than the optimizer changes the model's parameters.

    The trained weights' checksums are compared across validation and the end of an epoch, which is where hooks swap,
    average or prune them. All other parameters must keep their first values for the whole fit.
    """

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
        """Take the trained weights' checksums. Raise if they differ from the last look's with no step in between."""
        now = checksums(self._trained)
        if self._expected is not None and now != self._expected:
            raise weights_changed_error()
        self._expected = now

    def before_step(self) -> None:
        """Look once more if there has been a look since the last step, and then allow the weights to change."""
        if self._expected is not None:
            self.look()
            self._expected = None

    def check_others(self) -> None:
        """Raise if a parameter that the optimizer does not train has changed since the start."""
        for name, then, now in zip(self._others, self._others_at_start, checksums(list(self._others.values()))):
            if then != now:
                raise DrMADError(
                    f"{name} was frozen or outside the optimizer at the start, but has changed: weight averaging "
                    "(an EMA copy) or unfreezing during training is not supported. Keep it fixed while tuning."
                )
