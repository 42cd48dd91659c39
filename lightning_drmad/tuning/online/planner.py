"""Plans the updates of one fit: when the next one comes, how large it is, and which validation batches it reads."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch.nn.parameter import is_lazy

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.steps import Steps
from lightning_drmad.objective.sampling import BatchReader, BatchSample, ValidationTraits, order_matters, traits_of
from lightning_drmad.objective.validation_data import HeldOut, Sample, TuningSample
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.tensors import SMALL, bytes_of, is_plain
from lightning_drmad.tuning.online.effort import (
    LARGE_MODEL_SLOWDOWN,
    Effort,
    StepNumbers,
    effort_for,
    with_training_batches,
)
from lightning_drmad.tuning.online.line_search import MOST_VALUES
from lightning_drmad.tuning.online.schedule import UpdateSchedule

_MOST_STRETCH = 2.0
_FORWARD_WORK = 1 / 3  # of a pass with gradients
_SEARCH_SHARE = 1 / 3  # of the ceiling. If a line search might take more, weights are compared on a smaller sample


class Planner:
    """Follows the real fit, and keeps the work of the updates under the schedule's ceiling.

    `saved` is what the method of that name put into a checkpoint, or nothing.
    """

    def __init__(
        self, fit: Fit, schedule: UpdateSchedule, held_out: HeldOut, step: StepNumbers, saved: dict[str, Any]
    ) -> None:
        self._step_numbers = step
        self._fit, self._held_out, self._reader = fit, held_out, BatchReader()
        fit.patches.callback(self._reader.forget)
        self.schedule = replace(schedule, planned=saved.get("planned", schedule.planned))
        self._last_update: int = saved.get("last_update", fit.trainer.global_step)
        self._work: float = saved.get("work", 0.0)  # of all the updates so far, in training steps
        self._traits = ValidationTraits(*saved["traits"]) if saved.get("traits") else None
        self._rows: int = saved.get("rows", 0)  # of a training batch
        self._is_rough: bool | None = saved.get("is_rough")  # whether the fixed sample is the smaller one
        #: The training step of the next update, or None if there will be no more.
        self.next_update: int | None = None
        self._plan()

    def _plan(self) -> None:
        self._effort = self._traits and self._largest_effort()
        work = self._work + (self.work_of_an_update() or 0)
        self.next_update = self.schedule.next_update(self._last_update, work)

    def follow_new_epoch(self) -> None:
        """Plan anew, since the data may have grown, and take up validation loaders that Lightning reloads."""
        if self._fit.trainer.reload_dataloaders_every_n_epochs:  # type: ignore[attr-defined]
            self._reader.forget()
        self.schedule = replace(self.schedule, planned=self._fit.replanned_steps())
        self._plan()

    def measure_data(self, objective: Objective, batch: Any) -> None:
        """Learn the sizes and traits of the data, unless they are known. Every rank takes rank 0's, to plan alike."""
        if self._traits is None:
            found = tuple(traits_of(objective, self._reader)), Steps(self._fit).batch_size(batch)
            traits, self._rows = self._fit.ranks.from_first(found)
            self._traits = ValidationTraits(*traits)
            self._plan()

    def first_batches(self, objective: Objective) -> Sample:
        """The smallest sample that has a value."""
        if self._held_out.fraction:
            return TuningSample(0, 1, self._held_out)
        return BatchSample(self._reader, 0, objective.source.sample_size or 1, in_order=True)

    @property
    def effort(self) -> Effort:
        """The size of the next update."""
        assert self._effort is not None
        return self._effort

    def _effort_for(self, gap: int, allowed: float, slowdown: float = 1.0, *, is_rough: bool = False) -> Effort:
        accumulated, ranks = self._fit.trainer.accumulate_grad_batches, self._fit.ranks.size
        return effort_for(*self.sizes(), accumulated, ranks, gap, allowed, slowdown, is_rough=is_rough)

    def _largest_effort(self) -> Effort:
        """The largest that keeps the usual gap within the ceiling on cost."""
        gap = self.schedule.usual_gap(self._last_update)
        allowed = self.schedule.allowance(self._last_update + gap) - self._work
        is_large = bytes_of([p for p in self._fit.module.parameters() if not is_lazy(p) and is_plain(p)]) > SMALL
        slowdown = LARGE_MODEL_SLOWDOWN if is_large else 1.0
        if not any(self._step_numbers):
            return self._effort_for(gap, allowed, slowdown)
        return with_training_batches(self._effort_for(gap, allowed / 2, slowdown), self._step_numbers, allowed)

    def _fixed_effort(self) -> Effort:
        if self._is_rough is None:  # decided once, so that values stay comparable if the planned steps change
            allowed = _SEARCH_SHARE * self.schedule.allowance(self.schedule.planned)
            self._is_rough = MOST_VALUES * _FORWARD_WORK * self._effort_for(0, math.inf).validation_work > allowed
        return self._effort_for(0, math.inf, is_rough=self._is_rough)

    def training_batches(self) -> int:
        """How many batches the next update averages the derivatives by the numbers in the step over."""
        return self._effort.training_batches if self._effort else 0

    def prepare_samples(self, objective: Objective, batch: Any) -> None:
        """Find out whether the order of the validation batches matters, if the next update leaves some out.

        That is not asked before training, when an output may still ignore its input.
        """
        self.measure_data(objective, batch)  # a checkpoint of version 1 lacks the traits
        traits, _ = self.sizes()
        if traits.ordered is None and not self._held_out.fraction and self.effort.batches < traits.batches:
            self._traits = traits._replace(ordered=any(self._fit.ranks.gather(order_matters(objective, self._reader))))
            self._effort = self._largest_effort()

    def sample(self, turn: int) -> Sample:
        """The validation batches for the next update, whose number is `turn`."""
        return self._sample(self.effort, turn)

    def fixed_sample(self) -> Sample:
        """The validation batches on which one set of weights is compared with another."""
        return self._sample(self._fixed_effort(), 0)

    def larger_sample(self) -> Sample | None:
        """The sample that the ceiling has cut down to the fixed one, or None if it has not."""
        full = self._effort_for(0, math.inf)
        return self._sample(full, 0) if full.validation_work > self._fixed_effort().validation_work else None

    def _sample(self, effort: Effort, turn: int) -> Sample:
        if self._held_out.fraction:
            return TuningSample(turn, effort.examples, self._held_out)
        return BatchSample(self._reader, turn, effort.batches, bool(self.sizes()[0].ordered))

    def examples(self) -> int | None:
        """About how many validation examples there are, or None if the data was never measured."""
        return self._traits and round(self._traits.batches * self._traits.rows)

    def examples_in_a_step(self) -> int:
        """How many training examples make one step, over all the ranks. It is 0 if the data was never measured."""
        return self._rows * self._fit.trainer.accumulate_grad_batches * self._fit.ranks.size

    def sizes(self) -> tuple[ValidationTraits, int]:
        """The traits of the validation data, and the rows of a training batch."""
        assert self._traits is not None
        return self._traits, self._rows

    def stretch(self, usual: float) -> float:
        """The factor on a value's move: `usual`, or more to make up for updates that the ceiling has left out."""
        gap = self._fit.trainer.global_step - self._last_update
        return min(_MOST_STRETCH, usual * gap / self.schedule.usual_gap(self._last_update))

    def _comparison_work(self) -> float:
        return _FORWARD_WORK * self._fixed_effort().validation_work

    def affords_comparisons(self, count: int) -> bool:
        """Whether the whole fit's ceiling leaves room to take the objective on the fixed sample so many times."""
        allowed = self.schedule.allowance(self.schedule.planned)
        return self._traits is not None and self._work + count * self._comparison_work() <= allowed

    def count_comparisons(self, count: int) -> None:
        """Count their work, which may put off the next update."""
        self._work += count * self._comparison_work()
        self._plan()

    def count_passes(self, count: int) -> None:
        """Count the work of so many more passes over a training batch, in the update that is under way."""
        self._work += count * self.effort.pass_work

    def update_done(self, products: int | None, *, compared: bool) -> None:
        """Count the work of an update whose solver took so many products, or None if it failed, and plan the next.

        If it `compared` weights, it also took the objective on the fixed sample.
        """
        self._work += self._comparison_work() if compared else 0
        self._work += self._effort.work(products) if self._effort else 0
        self._last_update = self._fit.trainer.global_step
        self._plan()

    def work_of_an_update(self) -> float | None:
        """In training steps. It is None if the data was never measured."""
        return self._effort.work() if self._effort else None

    def saved(self) -> dict[str, Any]:
        return {
            "last_update": self._last_update,
            "planned": self.schedule.planned,
            "work": self._work,
            "traits": self._traits and tuple(self._traits),
            "rows": self._rows,
            "is_rough": self._is_rough,
        }
