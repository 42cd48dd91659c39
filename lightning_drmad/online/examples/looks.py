"""Plans the looks that tune example weights within one fit: when each one comes, and how large it is."""

from __future__ import annotations

import math
from typing import Any

import torch

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.base.shelf import Shelf
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.fit.loaders import index_batches
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.objective.halves import Halves
from lightning_drmad.objective.regrouping import rows_are_independent
from lightning_drmad.objective.sampling import BatchReader, ValidationTraits
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online.budget import FORWARD_WORK, Ceiling
from lightning_drmad.online.examples.look_ahead import TESTED_BATCHES, Look, LookPlan, look_ahead
from lightning_drmad.online.examples.weighing import Weighing

# Each look's step, as a share of the fit and in epochs, whichever is sooner. The test for bad data has its power while
# the training examples are new to the model. Later looks double the step, while the ceiling on cost allows.
_FIRST_LOOKS, _LAST_SHARE = ((0.03, 0.3), (0.08, 0.8), (0.4, 4.0)), 0.85
_WATCHED_STEPS = 8  # before a look, in which the length of training's steps is measured
_OPEN_EPOCHS = 10  # taken as the length of a fit that may end at any time
_USUAL_STEPS, _FEWEST_STEPS, _MOST_TESTED_ROWS = 30, 6, 512
_PLANNED_SHARE = 0.95  # of the ceiling; the checks before training take the rest
_STRIDE = 18.0  # a look's step over one of training's. With shorter steps, the test for bad data often misses it


class Looks:
    """Takes the looks for the declarations `names`. `saved` is what the method of that name returned, or nothing."""

    def __init__(self, fit: Fit, names: list[str], saved: dict[str, Any]) -> None:
        self._fit, self._names = fit, names
        self._state: dict[str, Any] = {"looks": 0, "at": 0, "work": 0.0, "back_off": 1.0} | saved
        self._earlier = Shelf(saved.get("earlier", ()))
        self._weighing, self._reader = Weighing(names, saved.get("weighing", {})), BatchReader()
        fit.patches.callback(self._reader.forget)

    def on_weights(self, weights: TrainedWeights) -> None:
        self._weights = weights
        self._weighing.follow(weights.effects)
        if self._state.get("names") != weights.names:
            self._state |= {"names": weights.names, "rates": [0.0] * len(weights.names)}
            self._earlier = Shelf()

    def _horizon(self, ceiling: Ceiling) -> float:
        is_open = self._fit.may_stop_early() or ceiling.planned == math.inf
        return min(ceiling.planned, max(_OPEN_EPOCHS * self._epoch(), 100) if is_open else math.inf)

    def _epoch(self) -> float:
        return len(self._fit.training_loaders()[0]) / self._fit.trainer.accumulate_grad_batches

    def _next_look(self, ceiling: Ceiling) -> float:
        """The step of the next look, or infinity."""
        looks, last, horizon = self._state["looks"], self._state["at"], self._horizon(ceiling)
        if looks < len(_FIRST_LOOKS):
            share, epochs = _FIRST_LOOKS[looks]
            return max(last + 3, round(min(share * horizon, epochs * self._epoch())))
        step, work = 2 * last, self._state["work"] * (1 + 1 / looks)
        while step <= min(_LAST_SHARE * ceiling.planned, 2**40) and work > ceiling.allowance(max(step, horizon)):
            step *= 2
        return step if step <= min(_LAST_SHARE * ceiling.planned, 2**40) else math.inf

    def is_due(self, ceiling: Ceiling) -> bool:
        """Whether to take a look before this training step. Ask before every step."""
        step, due = self._fit.step, self._next_look(ceiling)
        if not self._earlier and step + _WATCHED_STEPS >= due:
            self._earlier, self._state["since"] = Shelf(self._weights.parameters), step
        return step >= due and step > self._state["since"]

    def look(
        self, ceiling: Ceiling, traits: ValidationTraits, rows: int, sandbox: LeanSandbox, objective: Objective
    ) -> tuple[Look, float]:
        """Take a look, and return it with its work. `rows` is the size of a training batch."""
        fit, validator, source = self._fit, objective.validator, objective.source
        accumulated, ranks, per_turn = fit.trainer.accumulate_grad_batches, fit.ranks, source.sample_size or 1
        if "by_rows" not in self._state:
            self._state["by_rows"] = rows_are_independent(objective)
        by_rows, checking = self._state["by_rows"], 4 * FORWARD_WORK * traits.rows / (rows * accumulated)
        halves, size = Halves(self._reader, rows if by_rows else None), rows if by_rows else traits.rows
        units = len(halves.units(source.loaders[0], validator.loaders[source.loaders[0]], validator.limit(), ranks))
        half = units // 2 * (1 if by_rows else size)  # in rows
        step_work = (len(source.loaders) * per_turn * size if source.sample_size else traits.batches * traits.rows) / (
            rows * accumulated
        )
        allowed = _PLANNED_SHARE * ceiling.allowance(self._horizon(ceiling)) / len(_FIRST_LOOKS)
        test_batches = math.ceil(min(half, _MOST_TESTED_ROWS) / size / ranks.size) if source.sample_size else 0
        test_work = (
            checking / len(_FIRST_LOOKS)
            + FORWARD_WORK * TESTED_BATCHES / accumulated
            + FORWARD_WORK * test_batches * step_work / per_turn
        )
        passes = sum(1 if self._weights.effects.declared.on_examples[n].members is None else 2 for n in self._names)
        batch_work = FORWARD_WORK * passes / accumulated
        batches = self._least_scored(max(0.5 * (allowed - test_work), 8 * batch_work) / batch_work)
        left = allowed - test_work - len(batches) * batch_work
        steps = max(_FEWEST_STEPS, int(min(left / step_work, max(_USUAL_STEPS, 4 * half / size / ranks.size))))
        tested = min(test_batches * size * ranks.size, half) / rows
        plan = LookPlan(halves, self._state["looks"] % 2, test_batches, tested, steps, self._rates(), objective.sign)
        found = look_ahead(sandbox, objective, plan, self._names, batches)
        return found, test_work + len(batches) * batch_work + steps * step_work * (1 if found.back_off == 1 else 1.5)

    def _least_scored(self, most: float) -> list[Any]:
        """The index batches of one epoch on this rank, or so many of them with the examples that were scored least."""
        batches, counts = index_batches(self._fit.training_loaders()[0]), self._weighing.counts
        if len(batches) <= most:
            return batches
        scored = torch.tensor([float(counts[list(batch)].float().mean()) for batch in batches])
        shuffled = torch.randperm(len(batches), generator=torch.Generator().manual_seed(0))  # the data may be sorted
        return [batches[place] for place in shuffled[scored[shuffled].argsort(stable=True)][: int(most)]]

    @torch.no_grad()
    def _rates(self) -> list[float]:
        """A look's rates, from the longest steps that training has been seen to take, which outlasts a decay."""
        steps = self._fit.step - self._state["since"]
        pairs = zip(self._weights.parameters, self._earlier, self._state["rates"])
        self._state["rates"] = [max(old, float(p.dist(q)) / steps / max(p.numel(), 1) ** 0.5) for p, q, old in pairs]
        return [_STRIDE * rate / self._state["back_off"] for rate in self._state["rates"]]

    def done(self, look: Look | None, work: float) -> None:
        """Move the values by a look, which is None if it failed."""
        state, self._earlier = self._state, Shelf()
        state |= {"looks": state["looks"] + 1, "at": self._fit.step, "work": state["work"] + work}
        if look is None:
            return
        state["back_off"] *= look.back_off
        self._weighing.add(look)

    @property
    def used(self) -> list[str]:
        """The names of the declarations that a look has scored."""
        return self._names if self._weighing.counts.any() else []

    def measures(self) -> dict[str, Any]:
        return self._weighing.measures()

    def saved(self) -> dict[str, Any]:
        return self._state | {"earlier": self._earlier.saved(), "weighing": self._weighing.saved()}
