"""Keeps an average of the weights, and shows it to validation and checkpoints while it is the better."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from torch import Tensor
from torch.optim.swa_utils import AveragedModel

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import is_a
from lightning_drmad.base.tensors import checksums
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.online.average import WeightAverage, running_statistics

_POWER = 8  # the average then stands for about the last fifth of the steps so far


@dataclass(frozen=True)
class AverageState:
    """What a checkpoint holds of the average.

    Attributes:
        others: By name, the means; or the raw weights, if the model `is_shown` the means.
        count: The steps in the average.
        is_better: Whether it won the last comparison, which was at the step `compared_at`.
        is_stale: Whether `others` are the raw weights while the model holds something else than the means.
    """

    others: dict[str, Tensor] | None = None
    count: int = 0
    is_shown: bool = False
    is_better: bool = False
    compared_at: int = 0
    is_stale: bool = False


def user_averages(fit: Fit) -> bool:
    """Whether the fit has an average of its own that can be recognised.

    One that a hook swaps in need not be: validation then scores ours and the raw weights alike, so ours never wins.
    """
    callbacks = "callbacks.WeightAveraging", "callbacks.StochasticWeightAveraging"
    return (
        any(is_a(callback, *callbacks) for callback in fit.callbacks)
        or any(isinstance(part, AveragedModel) for part in fit.module.modules())
        or any(hasattr(optimizer, "eval") for optimizer in fit.optimizers)  # a schedule-free optimizer
    )


class Averaging:
    """One fit's average. Training always goes on from the raw weights.

    If it is not `wanted`, it only gives a resumed fit its raw weights back.
    """

    def __init__(self, fit: Fit, state: AverageState, *, wanted: bool) -> None:
        self._fit, self._wanted = fit, wanted
        self._state = state
        #: The model's tensors that are averaged, by name.
        self.tensors: dict[str, Tensor] = {}
        self._parameters: list[Tensor] = []
        self._average = WeightAverage([], _POWER)

    def on_weights(self, weights: TrainedWeights) -> None:
        """Start to average these weights, from a checkpoint's average if that has the same ones."""
        tensors = dict(zip(weights.names, weights.parameters)) | running_statistics(self._fit.module)
        state, others = self._state, self._state.others or {}
        self.tensors, self._parameters = tensors, weights.parameters
        if state.is_shown:
            held = self._fit.module.state_dict(keep_vars=True) | tensors
            resumed = WeightAverage([held[name] for name in others], _POWER, others=list(others.values()))
            resumed.swap()
            others = dict(zip(others, resumed.others))
        carries_on = self._wanted and not state.is_stale and list(others) == list(tensors)
        kept = (state.count, list(others.values())) if carries_on else ()
        self._average = WeightAverage(list(tensors.values()), _POWER, *kept)
        self._state = AverageState(is_better=state.is_better and carries_on, compared_at=state.compared_at)

    @property
    def is_better(self) -> bool:
        return self._state.is_better

    @property
    def compared_at(self) -> int:
        return self._state.compared_at

    @property
    def has_steps(self) -> bool:
        return self._average.count > 1

    def others(self) -> dict[str, Tensor]:
        """The means by name, or the raw weights while the model is shown the means."""
        return dict(zip(self.tensors, self._average.others))

    def after_update(self) -> None:
        if self._wanted:
            self._average.add_step()

    @contextmanager
    def tried(self) -> Iterator[None]:
        """A context in which the model holds the means."""
        self._average.swap()
        try:
            yield
        finally:
            self._average.swap()

    def commit(self, *, is_better: bool) -> None:
        self._state = replace(self._state, is_better=is_better, compared_at=self._fit.step)

    @contextmanager
    def shown(self) -> Iterator[None]:
        """A context in which the model holds the better weights.

        If the user's code changes them there, as by pruning or loading a file, training goes on from what it left.
        """
        if self._state.is_shown or not self._state.is_better:
            yield
            return
        self._swap()
        before = checksums(self._parameters)
        try:
            yield
        finally:
            if checksums(self._parameters) == before:
                self._swap()
            else:
                self._forget()

    def finish(self, *, may_resume: bool) -> None:
        """Leave the better weights in the model. The others are kept only if the fit `may_resume`."""
        if self._state.is_better:
            self._swap()
        if not may_resume:
            self._average.count, self._average.others = 0, []

    def make_way(self) -> None:
        """Call it after `finish`, before the model is given other weights. A resumed fit still gets the raw ones."""
        if not self._state.is_shown:
            self._swap()
        self._state = replace(self._state, is_stale=True)

    def _swap(self) -> None:
        self._average.swap()
        self._state = replace(self._state, is_shown=not self._state.is_shown)

    def _forget(self) -> None:
        self._average.count, self._average.others = 0, []
        self._state = replace(self._state, is_shown=False, is_better=False)

    @property
    def state(self) -> AverageState:
        if not self.tensors:  # a resumed fit that has not reached its weights
            return self._state
        return replace(self._state, others=self.others(), count=self._average.count)
