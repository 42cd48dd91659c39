"""Finds the optimizer's preconditioner at the end of training.

A preconditioner is the factor by which an adaptive optimizer multiplies each entry of the gradient, such as Adam's `1 /
(√v + eps)`. It comes from the optimizer's rule, or is measured if the optimizer has no rule of its own.
"""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_drmad.drmad.reverse.optimizer_copy import OptimizerCopy
from lightning_drmad.drmad.reverse.rules.general import GeneralRule
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.step_gradients import step_gradient

_BATCHES, _STEPS_TO_SETTLE, _STEPS_MEASURED = 8, 20, 20
_PUSH = 0.3  # as a fraction of the gradient's size; a sign optimizer does not respond to a much smaller one
_FLOOR = 0.1  # the smallest size or response, as a fraction of its tensor's typical entry
_MOST_NEGATIVE = 0.1  # if a larger fraction of the responses is negative, the tensor gets their median


def preconditioners(run: Run, final: Snapshot) -> list[Tensor | None]:
    """Return each weight's final preconditioner, or None for a weight whose gradient is not rescaled."""
    if isinstance(run.rule, GeneralRule):
        return _measured(run, final)
    return [
        run.rule.preconditioner(run.placed_state(final.state[i]), settings) if final.state[i] else None
        for settings, group in zip(run.steps[-1].settings, run.groups)
        for i in group
    ]


def _measured(run: Run, final: Snapshot) -> list[Tensor | None]:
    """Measure the preconditioners by stepping two copies of the optimizer on artificial gradients.

    Both copies get the same noise, plus a constant push whose sign differs between them. The distance that opens up,
    divided by the pushes, is the optimizer's response to a gradient.
    """
    sizes, generator = _gradient_sizes(run, final), torch.Generator()
    rates = [max(step.settings[number]["lr"] for step in run.steps) for number in range(len(run.groups))]
    groups = [({**s, "lr": rate}, group) for s, rate, group in zip(run.steps[-1].settings, rates, run.groups) if group]

    def noise() -> list[Tensor]:
        return [torch.randn(size.shape, generator=generator).to(size) * size for size in sizes]

    generator.manual_seed(0)
    push = [_PUSH * size * part.sign() for size, part in zip(sizes, noise())]

    def travel(sign: int) -> list[Tensor]:
        generator.manual_seed(1)
        optimizer_copy, start = OptimizerCopy(run, final), sizes
        for count in range(_STEPS_TO_SETTLE + _STEPS_MEASURED):
            start = [weight.clone() for weight in optimizer_copy.weights] if count == _STEPS_TO_SETTLE else start
            optimizer_copy.move(groups, list(torch._foreach_add(noise(), push, alpha=sign)))
        return list(torch._foreach_sub(optimizer_copy.weights, start))

    apart, factors = torch._foreach_sub(travel(-1), travel(1)), []
    for rate, i in ((rate, i) for rate, group in zip(rates, run.groups) for i in group):
        response = (apart[i] / (2 * _STEPS_MEASURED * rate * push[i])).nan_to_num(0, 0, 0)
        response = response * response.sum().sign()  # the flow's rate has the sign of `maximize`
        if (response < 0).float().mean() > _MOST_NEGATIVE:  # the step mixes the entries, as Muon's does
            response = torch.full_like(response, float(response.median()))
        factors.append(response.clamp(min=max(_FLOOR * float(response.mean()), torch.finfo(response.dtype).eps)))
    return [*factors]


def _gradient_sizes(run: Run, final: Snapshot) -> list[Tensor]:
    """Return the root mean square of each gradient entry over the last few steps' batches, at the final weights."""
    last = [index for index, step in enumerate(run.steps) if step.losses][-_BATCHES:]
    weights = run.placed(final.weights)
    squares = [torch.zeros_like(weight) for weight in weights]
    run.load(weights)
    for index in last:
        gradient, clipping = step_gradient(run, index, weights)[0], run.steps[index].clipping
        gradient = clipping.apply(gradient) if clipping else gradient
        torch._foreach_addcmul_(squares, gradient, gradient, value=1 / len(last))
    run.replay.load_buffers(final.buffers)
    return [(square + _FLOOR**2 * square.mean()).sqrt() for square in squares]
