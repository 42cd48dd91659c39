"""`Shortcut`, the default reverse method. It chooses the trajectory and the reverse pass that suit each fit."""

from __future__ import annotations

import os
from collections.abc import Mapping

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import SMALL
from lightning_drmad.drmad.reverse.adaptive import AdamWaypoints, ReplayedIfShort, ReplayedIfVeryShort
from lightning_drmad.drmad.reverse.method import FitInfo, Reverse, ReversePass, Trajectory
from lightning_drmad.drmad.reverse.rules.adam import AdamRule
from lightning_drmad.drmad.reverse.rules.rule import OptimizerRule, Settings
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.store import Store, checked_budget
from lightning_drmad.drmad.reverse.strides import (
    SHORT_RUN,
    VERY_SHORT_RUN,
    DampedPass,
    StridedPass,
    UncheckedPass,
    growing_strides,
    usual_stride_count,
    usual_strides,
)
from lightning_drmad.drmad.reverse.waypoints import Waypoints

_DEFAULT_CPU_BUDGET = 2**25  # bytes


class Shortcut(Reverse):
    """The default reverse method, which approximates the hypergradient from a few stored copies of the weights.

    It replaces the path that training took by straight lines between those copies, the waypoints. It then walks back
    along the lines in strides, each of which covers one or more training steps with one Hessian-vector product. On a
    long run that costs a fraction of one training, and the number of stored weights does not grow with the steps.

    Under an adaptive optimizer, a short run of a model with at most 16 MB of weights is replayed instead, at the cost
    of `Exact`. Short means up to 320 steps, or 640 under Adam and AdamW.

    It cannot tune `LearningRate`. It is least accurate on attention networks, at high learning rates and on very long
    runs; `compare_to_exact` measures its accuracy on your model.

    Args:
        waypoints: How many copies of the weights to keep, counting the first and the last. 2 gives the paper's single
            line, and turns off the replay of short runs.
        reverse_steps: The most strides to take. By default it is a fifth of the training steps and at least 100, or at
            least 320 for a small model under Adam. With `ExampleWeights` the default is one for every step. A number
            below 320 turns off the replay of short runs; a larger one does not limit it.
        memory_budget: The bytes of waypoints to keep in CPU memory; the rest go to disk. By default it is 32 MB when
            training on the CPU, and unlimited on an accelerator.
        spill_dir: The folder for waypoints beyond the budget; by default the system's temporary folder. No file is left
            in it.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, Shortcut
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> drmad = DrMAD({"l2": L2()}, reverse=Shortcut(waypoints=8))
        >>> trainer = Trainer(max_steps=20, callbacks=[drmad], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> drmad.hypergradients["l2/net.0.weight"].shape
        torch.Size([8])
    """

    def __init__(
        self,
        *,
        waypoints: int = 16,
        reverse_steps: int | None = None,
        memory_budget: float | None = None,
        spill_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(waypoints, int) or waypoints < 2:
            raise DrMADError(f"waypoints counts the first and last weights, so it is at least 2; got {waypoints!r}.")
        if reverse_steps is not None and (not isinstance(reverse_steps, int) or reverse_steps < 1):
            raise DrMADError(f"reverse_steps must be a whole number, at least 1, or None; got {reverse_steps!r}.")
        self.waypoints, self.reverse_steps = waypoints, reverse_steps
        self.memory_budget, self.spill_dir = checked_budget(memory_budget), spill_dir

    def check(self, rule: OptimizerRule, settings: Settings) -> None:
        rule.flow(settings)

    def new_trajectory(self, fit_info: FitInfo) -> Trajectory:
        default = None if fit_info.on_accelerator else _DEFAULT_CPU_BUDGET
        store = Store(default if self.memory_budget is None else self.memory_budget, self.spill_dir)
        lines_only = self.waypoints == 2 or (self.reverse_steps or SHORT_RUN) < SHORT_RUN
        if lines_only or fit_info.rule is None or fit_info.rule.linear or fit_info.weight_bytes > SMALL:
            return Waypoints(self.waypoints, self._new_pass, fit_info, store)
        return self._adaptive_trajectory(fit_info, store)

    def _adaptive_trajectory(self, fit_info: FitInfo, store: Store) -> Trajectory:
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
    """The variant of `Shortcut` that `MetaTrainer` uses when it tunes penalties with its default update.

    On a fit of over 64 steps it takes one stride for every ten steps (at least 30), damps them all, and uses the
    optimizer's last preconditioner throughout. That is further from the true derivative, but it is cheaper and tunes
    better.
    """

    def _adaptive_trajectory(self, fit_info: FitInfo, store: Store) -> Trajectory:
        return (ReplayedIfShort if fit_info.weighs_examples else ReplayedIfVeryShort)(
            self.waypoints, self._new_pass, fit_info, store
        )

    def _new_pass(self, run: Run, waypoints: Mapping[int, Snapshot], final: Snapshot) -> ReversePass:
        steps = len(run.steps)
        if steps > VERY_SHORT_RUN and not run.effects.declared.on_examples:
            return DampedPass(run, waypoints, final, growing_strides(steps, max(30, steps // 10)))
        return StridedPass(run, waypoints, final, growing_strides(steps, usual_stride_count(run)))
