"""Scores the training examples by their loss after a short spell of training on the validation data.

A hypergradient says how an example's loss starts to change as the weights move towards a better objective. For a single
example that is mostly noise. A *look* follows that direction for some dozens of steps, reads each example's loss there,
and then puts the weights back.

A high loss may also mark a right label that is hard to learn. So a look first trains on half of the validation data,
and then tests whether training batches fare worse than the other half does. Only that is evidence of bad data.

A group has many examples to average over. Its score is how far the look has raised their losses, which is its
hypergradient over a finite step.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.base.errors import NoLoss, is_no_answer
from lightning_drmad.base.tensors import copy_of_batch, tensors_in
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.fit.loaders import Draw, generators_of, read_with_draws
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.objective.epoch import Batches
from lightning_drmad.objective.halves import HalfSample, Halves
from lightning_drmad.objective.validation_data import ValidationBatch
from lightning_drmad.objective.validation_objective import Objective

_BACK_OFF = 4.0  # by which the rates fall if the objective does not
_BEFORE_TEST = 0.6  # of the steps
TESTED_BATCHES = 16  # of training data. With fewer, their spread is too uncertain


class LookPlan(NamedTuple):
    """The size of one look."""

    halves: Halves
    #: The half that it trains on first, and the number of batches in which the other is tested; 0 for no test.
    first_half: int
    test_batches: int
    #: The rows of validation data in that test, over the rows of a training batch.
    test_size: float
    steps: int
    #: For each trained tensor, how far each of its entries moves in a step.
    rates: list[float]
    #: 1 if the objective is to be lowered, and −1 if it is to be raised.
    sign: float


class Look(NamedTuple):
    """What a look has found, over all the ranks."""

    val_loss: float
    #: By how many standard errors training data fared worse than validation data; NaN if that was not tested.
    evidence: float
    #: The factor by which the rates had to be lowered.
    back_off: float
    indices: Tensor
    #: By declared name, the loss of each of those examples; for groups, how far the look has raised it.
    losses: dict[str, Tensor]
    #: The class of each of those examples, if the batches have something like it.
    classes: Tensor | None
    #: The classes of the validation examples that were sampled, if their batches have them in the same place.
    validation_classes: Tensor | None


def look_ahead(
    sandbox: LeanSandbox, objective: Objective, plan: LookPlan, names: Sequence[str], batches: list[Any]
) -> Look:
    """Take a look, and score the examples of these index `batches` for the declarations `names`."""
    loader, parameters = sandbox.fit.training_loaders()[0], sandbox.weights.parameters
    before_test = round(_BEFORE_TEST * plan.steps)
    for back_off in (1.0, _BACK_OFF):
        sandbox.state.restore_parameters(parameters)
        descent = _Descent(objective, parameters, plan, [rate / back_off for rate in plan.rates])
        values = descent.train_on(plan.first_half, before_test)
        if plan.sign * (statistics.fmean(values[len(values) // 2 :]) - statistics.fmean(values[:2])) < 0:
            break
    tested = batches[:: max(1, len(batches) // TESTED_BATCHES)][:TESTED_BATCHES]
    evidence = _evidence(sandbox, objective, plan, list(read_with_draws(loader, tested))) if plan.test_batches else None
    descent.train_on(1 - plan.first_half, plan.steps - before_test)
    del descent
    with preserved_randomness(sandbox.fit.device, generators_of([loader])):
        indices, losses, columns = _scores(sandbox, names, read_with_draws(loader, batches))
    if grouped := [name for name in names if sandbox.weights.effects.declared.on_examples[name].members is not None]:
        sandbox.state.restore_parameters(parameters)
        before = _scores(sandbox, grouped, read_with_draws(loader, batches))[1]
        losses |= {name: losses[name] - before[name] for name in grouped}
    classes = _classes(objective, plan, columns)
    return Look(values[0], math.nan if evidence is None else evidence, back_off, indices, losses, *classes)


class _Descent:
    """Trains on the objective by RMSprop, which needs no tuning beyond the length of its steps."""

    def __init__(self, objective: Objective, parameters: list[Tensor], plan: LookPlan, rates: list[float]) -> None:
        self._objective, self._parameters, self._plan, self._rates = objective, parameters, plan, rates
        self._squares, self._count = [torch.zeros_like(p) for p in parameters], 0

    def train_on(self, half: int, steps: int) -> list[float]:
        """Take so many steps on one half, and return the objective's value before each."""
        values, batches = [], self._objective.source.sample_size or 1
        for turn in range(steps):
            value, _, gradient = self._objective.evaluate(HalfSample(self._plan.halves, half, turn * batches, batches))
            values.append(value)
            self._step(gradient.by_parameters)
            del gradient
        return values

    @torch.no_grad()
    def _step(self, gradient: list[Tensor]) -> None:
        self._count += 1
        for parameter, part, squares, rate in zip(self._parameters, gradient, self._squares, self._rates):
            size = squares.addcmul_(part, part).sqrt()
            size += 1e-6 * size.max() + torch.finfo(size.dtype).tiny  # rounding errors must not make full steps
            parameter.addcdiv_(part, size, value=-self._plan.sign * rate * math.sqrt(self._count))


def _evidence(
    sandbox: LeanSandbox, objective: Objective, plan: LookPlan, batches: list[tuple[Any, Draw]]
) -> float | None:
    """By how many standard errors the objective is worse on these training `batches` than on the unseen half."""
    ranks, number = sandbox.fit.ranks, objective.source.loaders[0]
    unseen = objective.value(HalfSample(plan.halves, 1 - plan.first_half, 0, plan.test_batches))

    def validated(batch: Any, draw: Draw) -> float | None:
        try:
            return objective.value_of(lambda: [(number, ValidationBatch(copy_of_batch(batch), 0, False))])
        except Exception as error:  # training batches have another form
            if is_no_answer(error):
                raise
            return None

    def trained(batch: Any, draw: Draw) -> float:
        with torch.no_grad():
            return float(sandbox.loss(sandbox.steps.transfer(batch), 0, _equal_weights(sandbox, draw)))

    values = [x for each in ranks.gather([validated(*batch) for batch in batches]) for x in each]
    if None in values and plan.sign > 0:
        values = [x for each in ranks.gather([trained(*batch) for batch in batches]) for x in each]
    if len(values) < 2 or None in values or not all(map(math.isfinite, values)):
        return None
    error = statistics.stdev(values) * math.sqrt(1 / plan.test_size + 1 / len(values))
    return plan.sign * (statistics.fmean(values) - unseen) / error if error else None


def _equal_weights(sandbox: LeanSandbox, draw: Draw) -> dict[str, Tensor]:
    weights = sandbox.weights.parameters[0].new_ones(len(draw.indices))
    return dict.fromkeys(sandbox.weights.effects.declared.on_examples, weights)


def _scores(sandbox: LeanSandbox, names: Sequence[str], batches: Any) -> tuple[Tensor, dict[str, Tensor], list[Tensor]]:
    """The examples' indices, losses and columns. A loss is the derivative of the batch's loss by that weight."""
    kinds, found = sandbox.weights.effects.declared.on_examples, []
    for batch, draw in batches:
        sandbox.state.trim()
        content, count, losses = sandbox.steps.transfer(batch), len(draw.indices), {}
        columns = _columns(content, count)
        try:
            for name in names:
                others, copy = _equal_weights(sandbox, draw), copy_of_batch(content)
                leaf = others.pop(name).clone().requires_grad_()
                step = partial(sandbox.loss, copy, 0, others)
                with kinds[name].scoring(name, leaf, sandbox.module, copy):
                    loss = step()
                if (derivative := sandbox.derivatives(loss, [leaf])[0]) is None:
                    raise NoLoss
                losses[name] = count * derivative.cpu()
        except NoLoss:
            continue
        found.append((torch.tensor(list(draw.rows())), losses, columns))
    found = [batch for each in sandbox.fit.ranks.gather([_as_one(found)] * bool(found)) for batch in each]
    if not found:
        raise NoLoss
    return _as_one(found)


def _as_one(batches: list[Any]) -> tuple[Tensor, dict[str, Tensor], list[Tensor]]:
    indices, losses, columns = zip(*batches)
    joined = {name: torch.cat([each[name] for each in losses]) for name in losses[0]}
    return torch.cat(indices), joined, [torch.cat(parts) for parts in zip(*columns)]


def _columns(batch: Any, count: int) -> list[Tensor]:
    """Copies of the tensors that have one number for each of a batch's `count` examples."""
    found = (x for x in tensors_in(batch) if x.shape in ((count,), (count, 1)) and not x.is_complex())
    return [x.detach().reshape(count).to("cpu", copy=True) for x in found]


def _classes(objective: Objective, plan: LookPlan, columns: list[Tensor]) -> tuple[Tensor | None, Tensor | None]:
    """The first of the training data's `columns` that holds classes, and the same column of validation data."""
    place = next((place for place, column in enumerate(columns) if _holds_classes(column)), None)
    if place is None:
        return None, None
    validator, found = objective.validator, []
    steps, ranks = validator.sandbox.steps, validator.sandbox.fit.ranks

    def both_halves() -> Batches:
        for half in (0, 1):
            sample = HalfSample(plan.halves, half, 0, plan.test_batches or 1)
            yield from validator.batches(objective.source.loaders[:1], ranks=ranks, sample=sample)

    with validator.epoch(objective.source, both_halves) as epoch:
        for number, batch in epoch.batches:
            content = steps.transfer(batch.content, number)
            own = _columns(content, steps.batch_size(content))
            found += own[place : place + 1] if len(own) == len(columns) else []
    found = [column for each in ranks.gather(found) for column in each]
    return columns[place], torch.cat(found) if found else None


def _holds_classes(column: Tensor) -> bool:
    return bool((column == column.long()).all()) and 1 < len(column.unique()) <= len(column) / 4
