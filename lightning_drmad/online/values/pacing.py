"""Plans the updates of the values: when the next one comes, how large it is, and how far it moves them."""

from __future__ import annotations

import math
from typing import NamedTuple

from lightning_drmad.hypergrad.recent import MOST_BATCHES
from lightning_drmad.online.budget import Ceiling
from lightning_drmad.online.samples import Samples

_GAP_SHARE, _SHORTEST_GAP = 0.035, 2  # of the horizon, which makes 24 updates; and in steps
_LAST_SHARE = 0.85  # of the planned steps; the weights need the rest to settle under the final values
_SLOWEST_PACE, _BRISK_UPDATES = 0.4, 12
# A full update reads so many steps' worth of validation examples, and takes so many products with the Hessian.
_VALIDATION_STEPS, _FEWEST_EXAMPLES, _ITERATIONS = 8, 256, 6
_LEAN = 0.5  # the share of those that it keeps where the ceiling is tight; beyond that, there are fewer updates
_FEWEST_BATCHES = 2


class Effort(NamedTuple):
    """The size of one update."""

    #: The validation examples that it reads on each rank.
    examples: int
    iterations: int
    #: The training batches for the derivatives by the numbers in the step.
    training_batches: int
    #: The work of one product with the Hessian, and of everything else, in training steps.
    product_work: float
    other_work: float

    def work(self, products: int | None = None) -> float:
        """Its work if the solver takes so many products; by default, all that it may."""
        return self.other_work + self.product_work * (self.iterations if products is None else products)


class Costs(NamedTuple):
    """What makes the updates of one fit cheap or dear."""

    #: The work of a pass over one training batch.
    of_a_pass: float
    #: The passes over each batch that the derivatives by the numbers in the step take.
    passes: int
    #: How many times over all work counts, for copying a large model's weights.
    slowdown: float


def usual_gap(ceiling: Ceiling, step: int) -> int:
    """The steps from an update at `step` to the next, where the ceiling allows it."""
    return max(_SHORTEST_GAP, round(_GAP_SHARE * ceiling.horizon(step)))


def plan(ceiling: Ceiling, left: float, step: int, samples: Samples, costs: Costs) -> tuple[int | None, Effort]:
    """The step of the next update, or None, and its size. The work that is `left` is spread evenly to the horizon."""
    last, gap = min(ceiling.horizon(step), _LAST_SHARE * ceiling.planned), usual_gap(ceiling, step)
    effort = _largest_effort(left * gap / max(last - step, gap), samples, costs)
    if effort.work() > left:
        return (None if ceiling.horizon(step) == ceiling.planned else step + gap), effort
    due = step + max(gap, int((last - step) / (left // effort.work() if left < math.inf else left)))
    return (due if due <= _LAST_SHARE * ceiling.planned else None), effort


def _largest_effort(allowed: float, samples: Samples, costs: Costs) -> Effort:
    """A full update if that takes no more than the `allowed` work, and otherwise a lean one."""

    def of_size(examples: float, iterations: float, batches: int) -> Effort:
        passes = 1 + batches * costs.passes  # the one is the gradient itself
        other_work = costs.slowdown * (samples.work(examples) + passes * costs.of_a_pass)
        return Effort(round(examples), round(iterations), batches, costs.slowdown * costs.of_a_pass, other_work)

    examples, batches = _VALIDATION_STEPS * samples.step_examples, _FEWEST_BATCHES if costs.passes else 0
    counts = range(MOST_BATCHES, batches - 1, -1) if batches else [0]
    full = (of_size(max(examples, _FEWEST_EXAMPLES), _ITERATIONS, count) for count in counts)
    return next(
        (each for each in full if each.work() <= allowed), of_size(_LEAN * examples, _LEAN * _ITERATIONS, batches)
    )


def pace(planned: float, step: int, updates_made: int) -> float:
    """The factor on how far the update at `step` moves the values.

    It starts at 1, and falls to 0 over the second half of the updates, or to a floor if the fit has no end in sight.
    """
    left = 2 * (_LAST_SHARE + _GAP_SHARE / 2 - step / planned) / _LAST_SHARE
    return min(1.0, left, max(_SLOWEST_PACE, _BRISK_UPDATES / max(updates_made, 1)))
