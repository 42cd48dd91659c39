"""Takes derivatives at a scale at which float16 neither underflows nor overflows."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from lightning_drmad.base.ranks import Ranks
from lightning_drmad.base.tensors import are_finite

_BACK_OFF = 16


class LossScale:
    """A factor on a loss, which falls for as long as the derivatives overflow.

    The gradient scaler's own factor is only a first guess. It has not settled at the start of a fit, and validation
    may have far larger gradients than training.
    """

    def __init__(self, factor: float, ranks: Ranks) -> None:
        self.factor, self._ranks = factor, ranks

    def derivatives(self, of_scaled: Callable[[float], Sequence[Tensor | None]]) -> list[Tensor | None]:
        """Call `of_scaled` with the factor, perhaps several times, and return its derivatives without that factor."""
        while self.factor > 1:
            found = of_scaled(self.factor)
            if not self._ranks.mean([float(not are_finite(found))])[0]:  # a backward pass may be a collective
                return [part if part is None else part / self.factor for part in found]
            del found
            self.factor = max(self.factor / _BACK_OFF, 1.0)
        return list(of_scaled(1.0))
