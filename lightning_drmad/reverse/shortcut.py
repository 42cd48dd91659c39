"""The default reverse pass."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.adaptive import AdamWaypoints, ReplayedIfShort
from lightning_drmad.reverse.method import FitInfo, Reverse, ReversePass, Trajectory
from lightning_drmad.reverse.rules.adam import AdamRule
from lightning_drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.reverse.run import Run, Snapshot
from lightning_drmad.reverse.store import Store, checked_budget
from lightning_drmad.reverse.strides import (
    SHORT_RUN,
    DampedPass,
    StridedPass,
    UncheckedPass,
    growing_strides,
    usual_stride_count,
    usual_strides,
)
from lightning_drmad.reverse.waypoints import Waypoints
from lightning_drmad.tensors import SMALL

_USUAL_BUDGET = 2**25


class Shortcut(Reverse):
    """DrMAD's straight line, bent through a few stored waypoints and walked in growing strides.

    It is approximate, costs a fraction of one training, and its memory does not grow with the number of steps.
    `compare_to_exact` measures how well it does on your model.

    Args:
        waypoints: Copies of the weights to keep, the first and last included. 2 is the paper's single line.
        reverse_steps: The most Hessian-vector products to take. By default a fifth of the training steps, but at
            least 100, or 320 under Adam; with `ExampleWeights`, one for every step.
        compile: Deprecated. It has no effect.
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
        if compile:
            warnings.warn(
                "Shortcut's compile=True is deprecated and has no effect. Remove the argument.",
                FutureWarning,
                stacklevel=2,
            )

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        rule.flow(settings)

    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        usual = None if fit_info.on_accelerator else _USUAL_BUDGET
        store = Store(usual if self.memory_budget is None else self.memory_budget, self.spill_dir)
        plain = self.waypoints == 2 or (self.reverse_steps or SHORT_RUN) < SHORT_RUN
        if plain or fit_info.rule is None or fit_info.rule.linear or fit_info.weight_bytes > SMALL:
            return Waypoints(self.waypoints, self._new_pass, fit_info, store)
        return self._adaptive_path(fit_info, store)

    def _adaptive_path(self, fit_info: FitInfo, store: Store) -> Trajectory:
        if isinstance(fit_info.rule, AdamRule) and self.waypoints >= AdamWaypoints.FEWEST:
            return AdamWaypoints(self.waypoints, self._new_pass, fit_info, store, self.reverse_steps)
        return ReplayedIfShort(self.waypoints, self._new_pass, fit_info, store)

    def _new_pass(self, run: Run, waypoints: Mapping[int, Snapshot], final: Snapshot) -> ReversePass:
        steps = len(run.steps)
        if self.reverse_steps is not None or self.waypoints == 2:
            return StridedPass(
                run, waypoints, final, growing_strides(steps, self.reverse_steps or usual_stride_count(run))
            )
        return (UncheckedPass if steps > SHORT_RUN else StridedPass)(run, waypoints, final, usual_strides(run))


class DampedShortcut(Shortcut):
    """The form of `Shortcut` that the outer loop's default update tunes penalties with.

    On a fit of over 320 steps it takes a tenth as many strides, damps them all, and uses the optimizer's last
    preconditioner throughout. That is further from the true derivative, but it is cheaper and tunes better.
    """

    def _adaptive_path(self, fit_info: FitInfo, store: Store) -> Trajectory:
        return ReplayedIfShort(self.waypoints, self._new_pass, fit_info, store)

    def _new_pass(self, run: Run, waypoints: Mapping[int, Snapshot], final: Snapshot) -> ReversePass:
        steps = len(run.steps)
        if steps > SHORT_RUN and not run.effects.declared.on_examples:
            return DampedPass(run, waypoints, final, growing_strides(steps, max(60, steps // 10)))
        return StridedPass(run, waypoints, final, growing_strides(steps, usual_stride_count(run)))
