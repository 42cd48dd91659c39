"""How much validation data and how many solver iterations an update uses, and the work that they count as."""

from __future__ import annotations

import math
from typing import NamedTuple

from lightning_drmad.objective.sampling import ValidationTraits

# A full update has the largest of: this many examples on each rank, this many training steps' worth, and this share of
# the examples trained on between updates.
_FEWEST_EXAMPLES, _FEWEST_STEPS, _SHARE_OF_GAP = 256, 8, 0.05
_ITERATIONS = 6
_LEANEST = 0.5  # the fraction of a full update to which the ceiling on cost may cut one; beyond that, there are fewer
_LEAN_STEPS = 4
# A large model's copies, some ten for each update, are kept off its device. That makes an update of a ResNet-18 well
# over twice as slow as its passes alone, and the checks before and after training too, which are not counted.
LARGE_MODEL_SLOWDOWN = 4.0
_VALUES_WORK = 2.0  # the values that autograd follows take a pass on either side of the present weights
#: The most training batches over which the derivatives by the numbers in the step are averaged.
MOST_BATCHES = 12
_FEWEST_FOR_DIFFERENCES = 2


class Effort(NamedTuple):
    """The size of one update."""

    #: The validation examples that it should see, over all the ranks.
    examples: int
    #: The whole validation batches from each loader that stand for those.
    batches: int
    iterations: int
    #: The work of the validation sample, and of a pass over one training batch, in training steps.
    validation_work: float
    pass_work: float
    #: The training batches for the derivatives by the numbers in the step, and the work of each.
    training_batches: int = 0
    batch_work: float = 0.0

    def work(self, products: int | None = None) -> float:
        """Its work in training steps, if the solver takes so many products; by default, all that it may."""
        products = self.iterations if products is None else min(products, self.iterations)
        solving = self.pass_work * (products + 1)  # the one is the gradient itself
        return self.validation_work + solving + self.training_batches * self.batch_work


class StepNumbers(NamedTuple):
    """How many of the tuned values that act on the training step need differences, and how many autograd follows."""

    differenced: int
    followed: int


def effort_for(
    traits: ValidationTraits,
    rows: int,
    accumulated: int,
    ranks: int,
    gap: int,
    allowed: float,
    slowdown: float = 1.0,
    *,
    is_rough: bool = False,
) -> Effort:
    """The largest update, up to a full one, that takes no more than the `allowed` work; or else the leanest.

    `rows` is the size of a training batch, and `accumulated` the number of batches in a step. All work counts
    `slowdown` times. If it `is_rough`, half of the fewest examples are enough.
    """
    per_step = rows * accumulated
    fewest = _FEWEST_EXAMPLES // 2 if is_rough else _FEWEST_EXAMPLES
    full = max(fewest, round(per_step * max(_FEWEST_STEPS, _SHARE_OF_GAP * gap)))

    def of_size(examples: int, iterations: int) -> Effort:
        batches = max(ranks * max(1, round(examples / traits.rows)), traits.fewest)
        on_each_rank = math.ceil(min(batches * traits.loaders, traits.batches) / (1 if traits.ordered else ranks))
        validation_work = slowdown * on_each_rank * traits.rows / per_step
        return Effort(examples * ranks, batches, iterations, validation_work, slowdown / accumulated)

    efforts = [
        of_size(full, _ITERATIONS),
        of_size(per_step * _FEWEST_STEPS, _ITERATIONS),
        of_size(per_step * _LEAN_STEPS, round(_ITERATIONS * _LEANEST)),
    ]
    return next((effort for effort in efforts if effort.work() <= allowed), efforts[-1])


def with_training_batches(effort: Effort, step: StepNumbers, allowed: float) -> Effort:
    """`effort`, with as many training batches as the rest of the `allowed` work pays for."""
    passes = (step.differenced + 1 if step.differenced else 0) + (_VALUES_WORK if step.followed else 0)
    each = passes * effort.pass_work
    count = int(min(MOST_BATCHES, (allowed - effort.work()) / each))
    return effort._replace(
        training_batches=max(count, _FEWEST_FOR_DIFFERENCES if step.differenced else 1), batch_work=each
    )
