"""Checks the optimizer's rule against a step that the optimizer really took.

The reverse pass differentiates the rule, so the rule must predict the real weights and state. `GeneralRule` runs the
optimizer's own `step` under autograd, so its derivative is also compared with finite differences.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm
from torch.utils._pytree import tree_leaves, tree_map_only

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import copy_of, dot
from lightning_drmad.drmad.replay.recording import Probe
from lightning_drmad.drmad.reverse.optimizer_copy import OptimizerCopy, memory_of, refusal
from lightning_drmad.drmad.reverse.rules.general import GeneralRule, entries_of
from lightning_drmad.drmad.reverse.rules.rule import GroupStep, State
from lightning_drmad.drmad.reverse.run import Run, Snapshot, host_state

_STEP_SIZES = (1e-6, 1e-8, 1e-4, 1e-2)  # the longest, for steps that round to float32 inside
_AGREEMENT = 1e-3
_LARGEST_SLICE = 2**20


@torch.no_grad()
def check_update(run: Run, probe: Probe, after: Snapshot) -> None:
    """Raise unless the rule leads from the probe's weights, state and gradient to the snapshot `after`."""
    before, step, groups = probe.before, run.steps[probe.step], run.moving(probe.step)
    if not isinstance(run.rule, GeneralRule):
        for index in step.idle:
            _compare(run, before.weights[index], before.state[index], before.weights[index], after, index)
        for settings, i in ((settings, i) for settings, group in groups for i in group):
            for rows in _slices(before.weights[i]) if run.rule.elementwise else [...]:
                start, state = before.weights[i][rows], _rows_of(before.state[i], rows)
                _compare(run, *run.rule.update(start, probe.gradient[i][rows], state, settings), start, after, i, rows)
        return
    optimizer_copy = OptimizerCopy(run, before)
    optimizer_copy.move(groups, run.placed(copy_of(probe.gradient)))
    for index, (weight, state) in enumerate(zip(optimizer_copy.weights, optimizer_copy.state)):
        _compare(run, weight.cpu(), host_state(state), before.weights[index], after, index)
    _check_plain_numbers(run, probe, groups, optimizer_copy)
    _check_derivative(run.rule, [_small_step(probe, *group) for group in groups], run.effects.tuned_settings)


def _slices(weight: Tensor) -> list[Any]:
    """Split a large weight into runs of rows, to save memory: an update makes several copies of what it is given."""
    if weight.numel() <= _LARGEST_SLICE:
        return [...]
    rows = max(1, len(weight) * _LARGEST_SLICE // weight.numel())
    return [slice(start, start + rows) for start in range(0, len(weight), rows)]


def _rows_of(state: State, rows: Any) -> State:
    return {name: entry[rows] if isinstance(entry, Tensor) and entry.ndim else entry for name, entry in state.items()}


def _compare(
    run: Run, weight: Tensor, state: State, start: Tensor, after: Snapshot, index: int, rows: Any = ...
) -> None:
    """Raise unless the predicted `weight` and `state` match the real ones of weight number `index`."""
    triples: list[tuple[Any, Tensor, Tensor | float]] = [(weight, after.weights[index][rows], start)]
    real_state = _rows_of(after.state[index], rows)
    triples += [(state.get(name), real, 0) for name, real in real_state.items() if isinstance(real, Tensor)]
    if not all(_same_move(*triple) for triple in triples if isinstance(triple[0], Tensor)):
        raise _mismatch_error(run)


def _mismatch_error(run: Run) -> DrMADError:
    general = isinstance(run.rule, GeneralRule)
    return DrMADError(
        "After one step the weights or optimizer state are not what "
        f"{f'a copy of {type(run.optimizer).__name__}' if general else type(run.rule).__name__} predicts. If a hook, "
        "optimizer_step or a layer such as Embedding(max_norm=...) changes the weights, use Online, or remove it while "
        f"tuning. {'A random step also needs Online' if general else 'If the rule is yours, make its update match'}."
    )


def _same_move(predicted: Tensor, real: Tensor, start: Tensor | float) -> bool:
    """Whether the prediction is right up to rounding, with an allowance in proportion to the distance from `start`."""
    if not real.is_floating_point():
        return torch.equal(predicted, real)
    eps = torch.finfo(real.dtype).eps
    return bool(torch.dist(predicted, real) <= 10 * eps**0.5 * (real - start).norm() + 8 * eps * real.norm())


def _check_plain_numbers(run: Run, probe: Probe, groups: list[Any], usual: OptimizerCopy) -> None:
    """Refuse an optimizer whose rate or other plain numbers come out differently for another gradient.

    Those numbers are replayed as they were recorded, so a derivative through them would be missed.
    """

    def numbers(optimizer_copy: OptimizerCopy) -> str:
        in_state = [x for x in tree_leaves(optimizer_copy.state) if isinstance(x, int | float)]
        rest = [
            (group["lr"], memory_of(optimizer_copy.optimizer, group)) for group in optimizer_copy.optimizer.param_groups
        ]
        return repr(tree_map_only(Tensor, Tensor.tolist, (in_state, rest)))

    other = OptimizerCopy(run, probe.before)
    other.move(groups, run.placed([0.5 * part + 0.1 * part.abs().mean() for part in probe.gradient]))
    if numbers(other) != numbers(usual):
        raise refusal(run.optimizer, "it sets its own rate or other settings from the gradients")


def _small_step(probe: Probe, settings: Any, group: list[int]) -> GroupStep:
    """A float64 step of a few of the group's tensors: for each number of dimensions, the smallest."""
    weights = probe.before.weights
    chosen = list({weights[i].ndim: i for i in sorted(group, key=lambda i: -weights[i].numel())}.values())
    parts = [[tensors[i] for i in chosen] for tensors in (weights, probe.gradient, probe.before.state)]
    wide = tree_map_only(Tensor, lambda x: x.cpu().to(torch.float64 if x.is_floating_point() else x.dtype), parts)
    return GroupStep(settings, wide[0], wide[1], wide[2], [], [], [])


def _check_derivative(rule: GeneralRule, steps: list[GroupStep], tuned_settings: list[str]) -> None:
    """Compare the rule's derivatives by weights, state, gradients and tuned settings with central differences."""
    generator = torch.Generator().manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype)

    def flat(weights: list[Tensor], states: list[State]) -> list[Tensor]:
        return [*weights, *(entry for state in states for entry in entries_of(state).values())]

    steps = [replace(step, weights=copy_of(step.weights), gradients=copy_of(step.gradients)) for step in steps]
    steps = [replace(step, before=tree_map_only(Tensor, Tensor.clone, step.before)) for step in steps]
    weights, states = rule.forward(steps, {})
    by_weights = [noise(weight) for weight in weights]
    by_states = [{name: noise(entry) for name, entry in entries_of(state).items()} for state in states]
    cotangents = copy_of([*by_weights, *(by for by_state in by_states for by in by_state.values())])
    each = iter(zip(by_weights, by_states))
    for step in steps:
        step.by_weights, step.by_state = map(list, zip(*[next(each) for _ in step.weights]))
    by_gradients, by_log_settings = rule.pull_back_groups(steps, tuned_settings)

    def agrees(inputs: list[Tensor], claimed: list[Tensor], settings: Sequence[str] = ()) -> bool:
        # Single numbers stay, because a step may branch on their exact value.
        direction, start = [noise(tensor) * tensor * (tensor.ndim > 0) for tensor in inputs], copy_of(inputs)
        slope = dot(claimed, direction) if inputs else claimed[0]
        usual = get_total_norm(torch._foreach_mul(claimed, direction)) if inputs else slope.abs()

        def at(size: float) -> Tensor:
            for tensor, first, change in zip(inputs, start, direction):
                tensor.copy_(first + size * change)
            outputs = flat(*rule.forward(steps, dict.fromkeys(settings, 1 + size)))
            return dot([output.double() for output in outputs], [by.double() for by in cotangents])

        errors = [
            (at(size) - at(-size) - 2 * size * slope).abs() / size - 1e-13 * at(0).abs() / size for size in _STEP_SIZES
        ]
        return bool(min(errors) <= _AGREEMENT * usual + 1e-12)

    own = flat([x for step in steps for x in step.weights], [x for step in steps for x in step.before])
    gradients = [gradient for step in steps for gradient in step.gradients]
    by_own = [*by_weights, *(by for by_state in by_states for by in by_state.values())]
    if not (agrees(own, by_own) and agrees(gradients, by_gradients)):
        raise refusal(rule.optimizer, "it leaves torch, through float(), NumPy or a compiled kernel")
    for setting, by_log in by_log_settings.items():
        if not agrees([], [by_log], [setting]):
            raise DrMADError(
                f"The step of {type(rule.optimizer).__name__} cannot be differentiated by its {setting}. Remove the "
                "declaration that tunes it."
            )
