"""Notices that moving a number makes `torch.compile` compile the step again, and says which numbers to hold still.

Dynamo treats a float as a variable from its first change on, but only in arithmetic. Anywhere else, as in `math` or in
an argument such as `label_smoothing`, each new number is a new graph, until dynamo gives up or raises.
"""

from __future__ import annotations

from lightning_drmad.autodiff.compilation import graphs_compiled
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.kinds.declarations import Declarations


class RecompilationWatch:
    """`held` has the names of the declarations that must no longer move."""

    def __init__(self, moving: Declarations, ranks: Ranks) -> None:
        floats = {name: kind for name, kind in moving.on_step.items() if not kind.read_by_model}
        # Dropout layers take tensors wherever they are known to be compiled, so they are the last to be suspected.
        suspects = [name for name, kind in floats.items() if kind.by_differences], list(floats)
        self._suspects, self._ranks = [[], *filter(None, suspects)], ranks
        self._graphs_before: int | None = None
        self._has_compiled = False
        self.held: list[str] = []

    def after_move(self) -> None:
        self._graphs_before = graphs_compiled()

    def after_step(self) -> None:
        if self._graphs_before is not None:
            self._has_compiled, self._graphs_before = graphs_compiled() > self._graphs_before, None

    def before_move(self) -> list[str]:
        """Return the names that are newly held. Every rank must call it."""
        has_compiled, self._has_compiled = self._has_compiled, False
        if not (self._suspects and self._ranks.mean([float(has_compiled)])[0]):
            return []
        newly = [name for name in self._suspects.pop(0) if name not in self.held]
        self.held += newly
        return newly
