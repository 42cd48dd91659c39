"""The fallback rule, for any optimizer that has no rule of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map_only

from lightning_drmad.autodiff.force_graph import OptimizerStep
from lightning_drmad.autodiff.traced_numbers import TracedNumber
from lightning_drmad.drmad.reverse.optimizer_copy import bare_optimizer_copy, take_step
from lightning_drmad.drmad.reverse.rules.rule import Flow, GroupStep, OptimizerRule, Settings, State, steady_flow


def entries_of(state: State) -> dict[str, Tensor]:
    """Return, by path, the floating-point tensors of one weight's optimizer state, except the step count.

    These are the entries that may depend on the weights. They are found however deeply they are nested.
    """
    return {
        keystr(path): entry
        for path, entry in tree_flatten_with_path({name: x for name, x in state.items() if name != "step"})[0]
        if isinstance(entry, Tensor) and entry.is_floating_point()
    }


class GeneralRule(OptimizerRule):
    """A rule that runs a copy of the optimizer's real `step`, and lets autograd differentiate it.

    It is slower than a written rule, but it can differentiate by settings other than the learning rate.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer

    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        weights, states = self.forward([GroupStep(settings, [weight], [gradient], [state], [], [], [])], {})
        return weights[0], states[0]

    def flow(self, settings: Settings) -> Flow:
        """Guess the flow from the usual names of settings. The measured preconditioner corrects its scale."""
        rate, momentum = settings["lr"], (settings.get("betas") or [settings.get("momentum")])[0]
        known = isinstance(momentum, float) and 0 < momentum < 1
        return steady_flow(rate, momentum if known else 0.0, 0.0, settings, rate * (settings.get("weight_decay") or 0))

    @torch.enable_grad()
    def forward(self, steps: Sequence[GroupStep], factors: Mapping[str, float]) -> tuple[list[Tensor], list[State]]:
        """Return all the groups' weights and states after one differentiable step, leaving the inputs unchanged.

        Each setting that `factors` names is multiplied by its factor first.
        """
        groups = [[weight.clone() for weight in step.weights] for step in steps]
        weights = [weight for group in groups for weight in group]
        for weight, gradient in zip(weights, (gradient for step in steps for gradient in step.gradients)):
            weight.grad = gradient.clone()
        states = tree_map_only(Tensor, Tensor.clone, [state for step in steps for state in step.before])
        optimizer_copy = bare_optimizer_copy(self.optimizer, weights, states)
        settings = [
            {**step.settings, **{name: step.settings[name] * x for name, x in factors.items()}} for step in steps
        ]
        with OptimizerStep().running():
            take_step(optimizer_copy, list(zip(settings, groups)), foreach=False, fused=False, capturable=False)
        for weight in weights:
            weight.grad = None
        return weights, [optimizer_copy.state[weight] for weight in weights]

    def pull_back(self, step: GroupStep) -> list[Tensor]:
        return self.pull_back_groups([step], ())[0]

    @torch.enable_grad()
    def pull_back_groups(
        self, steps: Sequence[GroupStep], tuned_settings: Sequence[str]
    ) -> tuple[list[Tensor], dict[str, Tensor]]:
        leaves = [_as_leaves(step) for step in steps]
        factors = {name: steps[0].weights[0].new_ones((), requires_grad=True) for name in tuned_settings}
        weights, states = self.forward(leaves, {name: TracedNumber(1.0, one) for name, one in factors.items()})
        by_weights, by_states = [x for s in steps for x in s.by_weights], [x for s in steps for x in s.by_state]
        pairs = list(zip(weights, by_weights))
        for entries, by_state in zip(map(entries_of, states), by_states):
            pairs += [(entries[name], by) for name, by in by_state.items() if entries.get(name, by).requires_grad]
        before = [entries_of(state) for step in leaves for state in step.before]
        inputs = [
            *factors.values(),
            *(x for step in leaves for x in step.weights),
            *(x for step in leaves for x in step.gradients),
        ]
        inputs += [entry for entries in before for entry in entries.values()]
        outputs, cotangents = zip(*pairs)
        # Cloned, because autograd may hand back the very tensors that it was given.
        found = iter([x.clone() for x in torch.autograd.grad(outputs, inputs, cotangents, materialize_grads=True)])
        by_log_settings = {name: next(found) for name in factors}
        for by_weight in by_weights:
            by_weight.copy_(next(found))
        by_gradients = [next(found) for _ in by_weights]
        for entries, by_state in zip(before, by_states):
            by_state.clear()
            by_state.update(zip(entries, found))
        return by_gradients, by_log_settings


def _as_leaves(step: GroupStep) -> GroupStep:
    """Return the step with its weights, gradients and state detached, as new leaves that require a gradient."""
    weights, gradients, states = tree_map_only(Tensor, Tensor.detach, (step.weights, step.gradients, step.before))
    for tensor in (*weights, *gradients, *(entry for state in states for entry in entries_of(state).values())):
        tensor.requires_grad_()
    return GroupStep(step.settings, weights, gradients, states, [], [], [])
