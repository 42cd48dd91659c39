"""Chooses the validation examples that a pause reads, and says how much work they are."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.steps import Steps
from lightning_drmad.objective.halves import HalfSample, Halves
from lightning_drmad.objective.regrouping import rows_are_independent
from lightning_drmad.objective.sampling import BatchReader, BatchSample, ValidationTraits, order_matters, traits_of
from lightning_drmad.objective.validation_data import HeldOut, Sample, TuningSample
from lightning_drmad.objective.validation_objective import Objective

#: The examples on each rank that one set of weights is compared with another on.
COMPARED_EXAMPLES = 256
#: With fewer validation examples than this, nothing is tuned.
FEWEST_EXAMPLES = 10
_FEWEST_TO_HALVE = 128
_PARTS = 4  # whose spread gives a comparison's standard error
_CHECKED_BATCHES = 9  # counted as passes with gradients, although most have none


@dataclass(frozen=True)
class Sizes:
    """What has been measured of the data.

    Attributes:
        traits: The fields of `ValidationTraits`.
        rows: Those of a training batch.
        by_rows: Whether the validation rows may be put into new batches.
    """

    traits: tuple[Any, ...] | None = None
    rows: int = 0
    by_rows: bool = False


class Samples:
    """The samples of one fit's validation data. Call `measure` before anything else.

    A sample consists of whole batches, as the user's loader makes them. Only if those are too few to divide, and the
    rows of a batch have been seen not to affect each other, are the rows put into new ones.
    """

    def __init__(self, fit: Fit, held_out: HeldOut, state: Sizes) -> None:
        self._fit, self._held_out, self._reader, self.state = fit, held_out, BatchReader(), state
        self._halves: dict[int, Halves] = {}  # by the rows of a batch
        fit.patches.callback(self._reader.forget)

    def follow_new_epoch(self) -> None:
        """Take up validation loaders that Lightning reloads."""
        if self._fit.trainer.reload_dataloaders_every_n_epochs:  # type: ignore[attr-defined]
            self._reader.forget()
            self._halves.clear()

    def measure(self, objective: Objective, batch: Any) -> None:
        """Learn the sizes and traits of the data, unless they are known. Every rank takes rank 0's, to plan alike."""
        if not self.are_measured:
            found = tuple(traits_of(objective, self._reader)), Steps(self._fit).batch_size(batch)
            self.state = Sizes(*self._fit.ranks.from_first(found))

    @property
    def are_measured(self) -> bool:
        return self.state.traits is not None

    @property
    def traits(self) -> ValidationTraits:
        assert self.state.traits is not None
        return ValidationTraits(*self.state.traits)

    @property
    def examples(self) -> int:
        """About how many validation examples there are."""
        return round(self.traits.batches * self.traits.rows)

    @property
    def step_examples(self) -> int:
        """The examples of one training step on one rank."""
        return self.state.rows * self._fit.trainer.accumulate_grad_batches

    def _batches_for(self, examples: float) -> int:
        """The batches from each loader, over all the ranks, that stand for so many examples on each rank."""
        wanted = max(1, round(min(examples, self.examples) / self.traits.rows))
        return max(self._fit.ranks.size * wanted, self.traits.fewest)

    def can_judge(self) -> bool:
        """Whether there is enough data to judge by. A lone item may be a whole graph, or of an unknown size."""
        if not self.are_measured:
            return False
        return self.examples >= FEWEST_EXAMPLES or (self.traits.rows == 1 and self.traits.batches < _PARTS)

    def _on_each_rank(self) -> float:
        """The examples of one loader that fall to one rank."""
        return self.examples / self.traits.loaders / self._fit.ranks.size

    def work(self, examples: float) -> float:
        """The work of a pass with gradients over a sample of that size."""
        traits, sharers = self.traits, 1 if self.traits.ordered else self._fit.ranks.size
        if self.state.by_rows:
            return traits.loaders * min(examples, self._on_each_rank()) / self.step_examples
        batches = min(self._batches_for(examples) * traits.loaders, traits.batches) / sharers
        return batches * traits.rows / self.step_examples

    def checking_work(self) -> float:
        """About the work of checking the objective, and of finding out how its data may be regrouped."""
        return _CHECKED_BATCHES * self.traits.rows / self.step_examples

    def _checked(self, objective: Objective) -> Sizes:
        """The state, with what the present weights show of how the data may be regrouped."""
        has_few_batches = self.traits.batches < 2 * _PARTS * self._fit.ranks.size * self.traits.loaders
        if has_few_batches and objective.source.sample_size and rows_are_independent(objective):
            return replace(self.state, by_rows=True, traits=tuple(self.traits._replace(ordered=False)))
        ordered = any(self._fit.ranks.gather(order_matters(objective, self._reader)))
        return replace(self.state, traits=tuple(self.traits._replace(ordered=ordered)))

    def _by_rows(self, objective: Objective, examples: int, turn: int) -> Sample:
        """So many rows from one half of the data on even turns, and from the other on odd ones."""
        count = max(math.ceil(examples / self.traits.rows), objective.source.sample_size or 1)
        rows = math.ceil(examples / count)
        return HalfSample(self._halves.setdefault(rows, Halves(self._reader, rows)), turn % 2, turn // 2 * count, count)

    def smallest(self, objective: Objective) -> Sample:
        """The smallest sample that has a value."""
        if self._held_out.fraction:
            return TuningSample(0, 1, self._held_out)
        return BatchSample(self._reader, 0, objective.source.sample_size or 1, in_order=True)

    def sample(self, objective: Objective, examples: int, turn: int = 0) -> Sample:
        """About so many examples for each rank. Each `turn` takes others.

        Call it once training has begun: an untrained model's output may still ignore its input, and so hide that rows
        affect each other.
        """
        if self._held_out.fraction:
            return TuningSample(turn, examples * self._fit.ranks.size, self._held_out)
        if self.traits.ordered is None and (examples < self._on_each_rank() or self.examples >= _FEWEST_TO_HALVE):
            self.state = self._checked(objective)
        if self.state.by_rows and 2 * examples <= self._on_each_rank():
            return self._by_rows(objective, examples, turn)
        return BatchSample(self._reader, turn, self._batches_for(examples), bool(self.traits.ordered))

    def from_a_half(self, objective: Objective, examples: int, turn: int) -> tuple[Sample, int | None]:
        """As `sample`, but from one half of the data on even turns, and from the other on odd ones.

        The half's number comes with it. That is None, and the sample is from all the data, if it cannot be halved.
        """
        whole, traits = self.sample(objective, examples, turn), self.traits
        if self._held_out.fraction or self.examples < _FEWEST_TO_HALVE or traits.ordered:
            return whole, None
        if self.state.by_rows:
            return self._by_rows(objective, min(examples, int(self._on_each_rank() / 2)), turn), turn % 2
        if traits.batches < 2 * traits.fewest * traits.loaders:
            return whole, None
        among = slice(turn % 2, None, 2)
        return BatchSample(self._reader, turn // 2, self._batches_for(examples), False, among=among), turn % 2

    def parts(self, objective: Objective) -> list[Sample]:
        """The `COMPARED_EXAMPLES` in a few parts that each have a value, or in one if they cannot be divided."""
        ranks, size = self._fit.ranks.size, objective.source.sample_size
        if self._held_out.fraction:
            return [self.sample(objective, COMPARED_EXAMPLES // _PARTS, turn) for turn in range(_PARTS)]
        found = self._checked(objective) if self.traits.ordered is None else self.state
        traits = ValidationTraits(*found.traits or ())
        examples = int(min(COMPARED_EXAMPLES, self._on_each_rank()) / _PARTS)
        if found.by_rows and examples:
            return [self._by_rows(objective, examples, turn) for turn in range(_PARTS)]
        batches = min(self._batches_for(COMPARED_EXAMPLES), traits.batches)
        count = 1 if size is None or traits.ordered else min(_PARTS, batches // (size * ranks * traits.loaders)) or 1
        ordered = bool(traits.ordered)
        return [BatchSample(self._reader, 0, batches, ordered, slice(part, None, count)) for part in range(count)]
