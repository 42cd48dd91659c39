"""The default reverse pass."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.adaptive import AdamWaypoints, ReplayedIfShort
from lightning_drmad.reverse.compiled import Compiler
from lightning_drmad.reverse.method import Outlook, Path, Reverse, Walk
from lightning_drmad.reverse.rules.adam import AdamRule
from lightning_drmad.reverse.rules.base import OptimizerRule, Settings
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.store import Store, checked_budget
from lightning_drmad.reverse.strides import (
    SHORT_RUN,
    Steady,
    Strided,
    Unchecked,
    growing_strides,
    usual_stride_count,
    usual_strides,
)
from lightning_drmad.reverse.vectors import SMALL
from lightning_drmad.reverse.waypoints import Waypoints

_USUAL_BUDGET = 2**25


class Shortcut(Reverse):
    """DrMAD's straight line, bent through a few stored waypoints and walked in growing strides.

    It is approximate, costs a fraction of one training, and its memory does not grow with the number of steps.
    `compare_to_exact` measures how well it does on your model.

    Args:
        waypoints: Copies of the weights to keep, the first and last included. 2 is the paper's single line.
        reverse_steps: The most Hessian-vector products to take. By default a fifth of the training steps, but at
            least 100, or 320 under Adam; with `ExampleWeights`, one for every step.
        compile: Fuse each reverse step with `torch.compile`. That pays only over very many fits.
        memory_budget: Bytes of waypoints to keep in the host's memory. The rest go to disk. By default 32 MB when
            training on the CPU, and no limit on an accelerator.
        spill_dir: The folder for that; by default the system's temporary one. Nothing is left in it.
    """

    def __init__(
        self,
        *,
        waypoints: int = 16,
        reverse_steps: int | None = None,
        compile: bool = False,
        memory_budget: float | None = None,
        spill_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(waypoints, int) or waypoints < 2:
            raise DrMADError(f"waypoints counts the first and last weights, so it is at least 2; got {waypoints!r}.")
        if reverse_steps is not None and (not isinstance(reverse_steps, int) or reverse_steps < 1):
            raise DrMADError(f"reverse_steps must be a whole number, at least 1, or None; got {reverse_steps!r}.")
        self.waypoints, self.reverse_steps, self.compile = waypoints, reverse_steps, compile
        self.memory_budget, self.spill_dir = checked_budget(memory_budget), spill_dir
        self._compiler = Compiler() if compile else None
        self._steady = False

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        rule.flow(settings)

    def for_tuning(self) -> Reverse | None:
        """The `Steady` walk, with one preconditioner: further from the true derivative, but it tunes better."""
        if self.compile or self.reverse_steps is not None:
            return None
        steady = copy.copy(self)
        steady._steady = True  # noqa: SLF001
        return steady

    def new_path(self, outlook: Outlook) -> Path:
        usual = None if outlook.on_accelerator else _USUAL_BUDGET
        store = Store(usual if self.memory_budget is None else self.memory_budget, self.spill_dir)
        plain = self.compile or self.waypoints == 2 or (self.reverse_steps or SHORT_RUN) < SHORT_RUN
        if plain or outlook.rule is None or outlook.rule.linear or outlook.weight_bytes > SMALL:
            return Waypoints(self.waypoints, self._new_walk, outlook, store)
        if not self._steady and isinstance(outlook.rule, AdamRule) and self.waypoints >= AdamWaypoints.FEWEST:
            return AdamWaypoints(self.waypoints, self._new_walk, outlook, store, self.reverse_steps)
        return ReplayedIfShort(self.waypoints, self._new_walk, outlook, store)

    def _new_walk(self, run: Run, waypoints: Mapping[int, Snapshot], final: Snapshot) -> Walk:
        steps, by_default = len(run.steps), self.reverse_steps is None and self.waypoints > 2 and not self._steady
        if self._steady and steps > SHORT_RUN and not run.effects.example_weights:
            return Steady(run, waypoints, final, growing_strides(steps, Steady.stride_count(run)), None)
        walk = Unchecked if by_default and steps > SHORT_RUN and not self.compile else Strided
        count = self.reverse_steps or usual_stride_count(run)
        strides = usual_strides(run) if by_default else growing_strides(steps, count)
        return walk(run, waypoints, final, strides, self._compiler)
