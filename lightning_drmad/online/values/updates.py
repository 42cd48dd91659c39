"""Gathers what a hypergradient needs from the training steps before it, and moves the values by that hypergradient."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.base.errors import DeviceFault, RanksApart
from lightning_drmad.fit.lean_sandbox import LeanSandbox, is_large
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.hypergrad.estimate import Estimate, TrainingPoint, estimate
from lightning_drmad.hypergrad.recent import Batch, RecentBatches
from lightning_drmad.kinds.declarations import Declarations, owner_of
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online import advice
from lightning_drmad.online.budget import Budget
from lightning_drmad.online.checkpoint_size import is_negligible
from lightning_drmad.online.pause import Pauses
from lightning_drmad.online.samples import Samples
from lightning_drmad.online.values import pacing
from lightning_drmad.online.values.first_values import start_penalties
from lightning_drmad.online.values.motion import WINDOW, MotionWindow
from lightning_drmad.online.values.recompilation import RecompilationWatch
from lightning_drmad.online.values.stability import StepReach, plain_rates
from lightning_drmad.online.values.updater import Steering, ValueUpdater, facts_of_penalties, has_normalisation

# A setting's hypergradient is so noisy that it wanders at its kind's full pace. Rare updates make up for their gaps.
_SETTING_PACE, _MOST_STRETCH = 0.5, 2.0
# A large model's copies, some ten for each update, are kept off its device, which takes longer than the passes do.
_LARGE_MODEL_SLOWDOWN = 4.0
_VALUES_PASSES = 2  # the values that autograd follows take a pass on either side of the present weights


@dataclass(frozen=True)
class UpdateState:
    """What a checkpoint holds of the updates.

    Attributes:
        made: How many there have been, and `last` the step of the latest, whether or not it was skipped.
        due: The step of the next one, or None if there will be none; with `effort`, the fields of its `Effort`.
        times: Each parameter's sum of learning rates, up to the step `timed_until`.
        used: The keys of the values that have had a hypergradient.
        steering: The fields of the updater's `Steering`.
    """

    made: int = 0
    last: int = 0
    due: int | None = None
    effort: tuple[Any, ...] | None = None
    times: dict[str, float] = field(default_factory=dict)
    timed_until: int = 0
    used: tuple[str, ...] = ()
    steering: dict[str, Any] = field(default_factory=dict)


class Updates:
    """The updates of the `moving` declarations.

    `window` is what `saved_window` returned, or nothing. An outer loop's warm start takes second derivatives from
    autograd, as that loop does. It leaves it to that loop to scale penalties by their weights' norms, and to hold data
    out.
    """

    def __init__(
        self,
        fit: Fit,
        moving: Declarations,
        samples: Samples,
        budget: Budget,
        state: UpdateState,
        window: dict[str, Any],
        *,
        is_warm_start: bool,
    ) -> None:
        self._fit, self._moving, self._samples, self._budget = fit, moving, samples, budget
        self._state, self._is_warm_start = state, is_warm_start
        leans = not (is_warm_start or has_normalisation(fit.module))
        self._updater = ValueUpdater(moving, Steering(**state.steering), leans=leans)
        self._window: MotionWindow | None = None
        self._saved_window, self._recent = window, RecentBatches()
        self.recompilation = RecompilationWatch(moving, fit.ranks)
        #: The measured starts of the penalties that have no `init`, by key.
        self.starts: dict[str, Tensor] = {}

    @property
    def state(self) -> UpdateState:
        return replace(self._state, steering=vars(self._updater.steering))

    def on_weights(self, weights: TrainedWeights) -> None:
        """Start to follow these weights, and note which values come from an earlier fit."""
        self._weights, saved, self._saved_window = weights, self._saved_window, {}
        self._window = MotionWindow(weights.parameters, saved) if saved.get("names") == weights.names else None
        for name, kind in self._moving.items():
            for key, initial in kind.initial_values(name, weights.effects.layout).items():
                value = weights.effects.values[key]
                self._updater.register(key, tuned_before=not torch.equal(value, initial.to(value)))

    @property
    def effort(self) -> pacing.Effort | None:
        """The size of the next update, once that has been planned."""
        return self._state.effort and pacing.Effort(*self._state.effort)  # type: ignore[return-value]

    def plan(self) -> None:
        """Choose the step and size of the next update, from the work that is left."""
        differenced = [kind.by_differences for kind in self._moving.in_loss.values()]
        passes = sum(differenced) + any(differenced) + _VALUES_PASSES * (not all(differenced))
        slowdown = _LARGE_MODEL_SLOWDOWN if is_large(self._weights) else 1.0
        costs = pacing.Costs(1 / self._fit.trainer.accumulate_grad_batches, passes, slowdown)
        step = self._state.last
        due, effort = pacing.plan(self._budget.ceiling, self._budget.left(step), step, self._samples, costs)
        self._state = replace(self._state, due=due, effort=tuple(effort))

    def _is_due_within(self, steps: int) -> bool:
        return self._state.due is not None and self._fit.step + steps >= self._state.due

    def is_due(self) -> bool:
        if self._window is None or not self._is_due_within(0):
            return False
        assert self.effort is not None
        return self.effort.work() <= self._budget.left(self._fit.step)

    def watch_if_near(self) -> None:
        """Start to watch the optimizer, if the next update is near."""
        if self._window is None and self._is_due_within(WINDOW):
            self._window = MotionWindow(self._weights.parameters)

    def stop_watching(self) -> None:
        self._window = None

    def add_gradient(self) -> None:
        if self._window is not None:
            self._window.add_gradient()

    def keep_if_needed(self, batch: Batch) -> None:
        """Keep a copy of a training batch, if the next update will read it."""
        if (effort := self.effort) and effort.training_batches and self._is_due_within(effort.training_batches):
            self._recent.keep_copy(batch)

    def forget_batches(self) -> None:
        self._recent.clear()

    def begin(self, batch: Batch) -> TrainingPoint:
        """End the watch, start any penalty that is waiting, and return the point at which to estimate."""
        weights, window, step = self._weights, self._window, self._fit.step
        assert window is not None and self.effort is not None
        times = dict(self._state.times)
        for name, rate in zip(weights.names, window.rates()):
            times[name] = times.get(name, 0.0) + rate * (step - self._state.timed_until)
        self._state, self._window = replace(self._state, times=times, timed_until=step), None
        self.starts |= start_penalties(weights, window, self._updater.has_moved)
        recent = self._recent.last(self.effort.training_batches, batch)
        return TrainingPoint(batch, [times[name] for name in weights.names], window.start, recent)

    def estimate(self, point: TrainingPoint, sandbox: LeanSandbox, objective: Objective) -> tuple[Estimate, int | None]:
        """A hypergradient, and which half of the validation data it comes from, if that could be halved."""
        effort, turn = self.effort, self._state.made + 1
        assert effort is not None
        sample, half = self._samples.from_a_half(objective, effort.examples, turn)
        return estimate(sandbox, objective, sample, point, effort.iterations, exact=self._is_warm_start), half

    def move(self, found: Estimate, half: int | None, point: TrainingPoint) -> list[str]:
        """Move the values by what `estimate` returned. Return any warning."""
        newly_held = self.recompilation.before_move()
        weights, state, ceiling, step = self._weights, self._state, self._budget.ceiling, self._fit.step
        pace = pacing.pace(ceiling.planned, step, state.made)
        gaps = (step - state.last) / pacing.usual_gap(ceiling, state.last)
        penalties = facts_of_penalties(weights, point.times, with_norms=not self._is_warm_start)
        used = {key for key in penalties if found.masses[key].any()} | {*state.used}
        used |= {name for names in self._fit.ranks.gather(sorted(found.used)) for name in names}
        for key, value in weights.effects.values.items() if pace > 0 else ():
            if key in used and owner_of(key) in self._moving and owner_of(key) not in self.recompilation.held:
                descent, mass = found.sign * found.hypergradients[key], found.masses[key]
                if key in penalties:
                    trust = 1.0 if self._is_warm_start else self._updater.trust(key, value, descent, mass, half)
                    self._updater.move_penalty(key, value, descent, pace, mass, penalties[key], trust)
                else:
                    usual = _SETTING_PACE if self._moving[owner_of(key)].drawn_back else 1.0
                    self._updater.move_number(key, value, descent, pace * usual, min(_MOST_STRETCH / usual, gaps))
        weights.effects.refresh()
        self._state = replace(state, made=state.made + 1, used=tuple(sorted(used)))
        self.recompilation.after_move()
        return [advice.about_recompilation(newly_held)] if newly_held else []

    def done(self, products: int | None) -> None:
        """Pay for an update whose solver took so many products, or None if it failed, and plan the next."""
        assert self.effort is not None
        self._budget.charge(self.effort.work(products))
        self._state = replace(self._state, last=self._fit.step)
        self._recent.clear()
        self.plan()

    def keep_stable(self, pauses: Pauses, point: TrainingPoint) -> list[str]:
        """Under SGD, take back as much of the values' changes as would make training unstable. Return any warning."""
        weights, starts = self._weights, self._updater.starts_of_loss_scales()
        if not (starts and any(rates := plain_rates(weights))):
            return []

        def measure(sandbox: LeanSandbox, _: object) -> dict[str, float]:
            reach = StepReach(sandbox, point, rates)
            found = reach.shares_to_take_back(starts)
            assert self.effort is not None
            self._budget.charge(reach.passes * self.effort.product_work)
            return found

        try:
            shares, messages = pauses.run(weights, point.batch, measure), []
        except (RanksApart, DeviceFault):
            raise
        except Exception as error:  # only the starts are then known to be safe
            shares, messages = dict.fromkeys(starts, 1.0), [advice.about_unchecked_values(starts, error)]
        for key, share in shares.items():
            value = weights.effects.values[key].detach()
            value.lerp_(starts[key].to(value), share)
        return messages

    def still_moving(self) -> dict[str, float]:
        return self._updater.still_moving()

    def saved_window(self) -> dict[str, Any]:
        """Its two copies of the weights are worth storing only if they are small. A resumed fit can watch anew."""
        if self._window is None or not is_negligible(self._weights.parameters):
            return {}
        return self._window.saved() | {"names": self._weights.names}
