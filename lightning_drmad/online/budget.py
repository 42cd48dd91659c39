"""The ceiling on the work that `Online` adds to a fit, and what has been spent of it.

Work is counted in training steps: a forward and a backward pass over one step's examples is 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

#: The work of a pass without gradients, as a share of one with them.
FORWARD_WORK = 1 / 3
#: A fit may end long before its plan, so only this many steps are paid for in advance, or twice those taken.
SURE_STEPS = 600
# By default, a fit may add so many steps and this share of its own, but no more than the highest share.
_FIXED_WORK, _LASTING_SHARE, _HIGHEST_SHARE = 250, 0.05, 0.5
_SHORTEST_FIT = 150  # a shorter one counts as this long by default, or it could not afford a search


@dataclass(frozen=True)
class Ceiling:
    """How much work a fit may add.

    Attributes:
        planned: The number of training steps that the fit plans to take. It may be infinite.
        max_cost: The most added work for each step of training, or None for the default.
        sure_steps: The steps that the fit can be counted on to take, if it plans so many.
        costly_numbers: How many tuned numbers each add a pass to every update, or a ladder of trials. The default
            allows for them.
        share: The part of the whole ceiling that this one stands for.
    """

    planned: float
    max_cost: float | None
    sure_steps: float = SURE_STEPS
    costly_numbers: int = 0
    share: float = 1.0

    def allowance(self, steps: float) -> float:
        """The most work that may be added to a fit of so many steps."""
        if self.max_cost is not None:
            return self.share * self.max_cost * max(steps, 1)
        of_a_long_fit = (1 + self.costly_numbers) * _FIXED_WORK + _LASTING_SHARE * steps
        return self.share * min(_HIGHEST_SHARE * max(steps, _SHORTEST_FIT), of_a_long_fit)

    def horizon(self, step: int) -> float:
        """The length of fit that can be counted on at `step`."""
        return min(self.planned, max(self.sure_steps, 2 * step))

    def part(self, share: float) -> Ceiling:
        return replace(self, share=self.share * share)


class Budget:
    """One account of work under a `ceiling`, of which so much has been `spent`."""

    def __init__(self, ceiling: Ceiling, spent: float) -> None:
        self.ceiling, self.spent = ceiling, spent

    def left(self, step: int) -> float:
        """The work that may still be done from `step` to the horizon."""
        return self.ceiling.allowance(self.ceiling.horizon(step)) - self.spent

    def charge(self, work: float) -> None:
        self.spent += work

    def affords_checks(self, step: int, work: float) -> bool:
        return self.ceiling.max_cost is None or work <= self.left(step)

    def charge_checks(self, work: float) -> None:
        """The default ceiling leaves room for the few checks that keep a fit from harm, however short the fit is."""
        if self.ceiling.max_cost is not None:
            self.charge(work)

    def replan(self, planned: float) -> None:
        self.ceiling = replace(self.ceiling, planned=planned)
