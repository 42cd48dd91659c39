"""What the reverse pass needs to know about an optimizer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_drmad.errors import DrMADError

Settings = Mapping[str, Any]
State = dict[str, Any]


@dataclass(frozen=True)
class Flow:
    """An optimizer's steady motion, `Δw = −rate · preconditioner · (gradient + weight_decay · w) − shrink · w`.

    Attributes:
        rate: The step size once momentum has built up: `lr / (1 − momentum)` for SGD. Negative when maximising.
        momentum: The decay of the moving average through which gradients reach the weights.
        weight_decay: Decay that is added to the gradient.
        shrink: The fraction of each weight that a step removes directly, as in AdamW.
        nesterov: The step looks one update of that average ahead.
        first_gain: How much more the very first gradient counts than later ones.
    """

    rate: float
    momentum: float = 0.0
    weight_decay: float = 0.0
    shrink: float = 0.0
    nesterov: bool = False
    first_gain: float = 1.0


@dataclass
class GroupStep:
    """One step of one parameter group, and the objective's derivatives by the weights and state after it."""

    settings: Settings
    weights: list[Tensor]
    gradients: list[Tensor]
    before: list[State]
    after: list[State]
    by_weights: list[Tensor]
    by_state: list[dict[str, Tensor]]

    def by(self, name: str) -> list[Tensor]:
        """The derivatives by one entry of the state."""
        for adjoints, like in zip(self.by_state, self.by_weights):
            if name not in adjoints:
                adjoints[name] = torch.zeros_like(like)
        return [adjoints[name] for adjoints in self.by_state]


class OptimizerRule(ABC):
    """How an optimizer steps. `update` is enough for `Exact`; `Shortcut` also needs `flow`."""

    #: The derivative of the step needs neither the gradient nor the state's values, so `Exact` need not keep them.
    linear = False
    #: The step is proportional to `lr`, which enters nothing else. `LearningRate` needs this.
    proportional_to_rate = False
    #: A steady gradient of any size moves a weight by exactly the flow's rate at each step.
    speed_limited = False
    #: Each entry of a weight is updated from its own gradient and state alone.
    elementwise = False

    @abstractmethod
    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        """The weight and state after one step, computed out of place.

        `state` is the optimizer's own for this weight, possibly empty at first. `settings` is its parameter group.
        """

    def flow(self, settings: Settings) -> Flow:
        """The steady motion under these settings."""
        raise DrMADError(f"Shortcut and Implicit need {type(self).__name__}.flow. Define it, or pass reverse=Exact().")

    def preconditioner(self, state: State, settings: Settings) -> Tensor | None:
        """An adaptive optimizer's factor for each entry of the gradient, from the state that training ended with."""
        return None

    def pull_back_groups(
        self, steps: Sequence[GroupStep], tuned_settings: Sequence[str]
    ) -> tuple[list[Tensor], dict[str, Tensor]]:
        """`pull_back` for all the groups. The general rule adds the derivative by each tuned setting's logarithm."""
        return [by_gradient for step in steps for by_gradient in self.pull_back(step)], {}

    @torch.enable_grad()
    def pull_back(self, step: GroupStep) -> list[Tensor]:
        """Move the derivatives in `step` to before the step, in place. Return those by the gradients."""
        by_gradients = []
        for weight, gradient, state, by_weight, by_state in zip(
            step.weights, step.gradients, step.before, step.by_weights, step.by_state
        ):
            weight, gradient = weight.detach().requires_grad_(), gradient.detach().requires_grad_()
            leaves = {
                name: entry.detach().requires_grad_()
                for name, entry in state.items()
                if name != "step" and isinstance(entry, Tensor) and entry.is_floating_point()
            }
            new_weight, new_state = self.update(weight, gradient, state | leaves, step.settings)
            carried = [name for name in by_state if new_state[name].requires_grad]
            derivatives = torch.autograd.grad(
                [new_weight, *(new_state[name] for name in carried)],
                [weight, gradient, *leaves.values()],
                [by_weight, *(by_state[name] for name in carried)],
                materialize_grads=True,
            )
            # Autograd may hand back the very tensor it was given, which the copy below overwrites.
            by_gradients.append(derivatives[1].clone())
            by_state.clear()
            by_state.update((name, derivative.clone()) for name, derivative in zip(leaves, derivatives[2:]))
            by_weight.copy_(derivatives[0])
        return by_gradients


def descent_gradient(weight: Tensor, gradient: Tensor, settings: Settings, decay: float) -> Tensor:
    """The gradient as torch's optimizers use it: flipped when maximising, with weight decay added."""
    gradient = -gradient if settings.get("maximize") else gradient
    return gradient + decay * weight if decay else gradient


def steady_flow(rate: float, momentum: float, decay: float, settings: Settings, shrink: float = 0.0) -> Flow:
    sign = -1 if settings.get("maximize") else 1
    return Flow(sign * rate, momentum, sign * decay, shrink)


def pull_back_descent_gradient(by_gradients: list[Tensor], step: GroupStep, decay: float) -> list[Tensor]:
    if decay:
        torch._foreach_add_(step.by_weights, by_gradients, alpha=decay)
    if step.settings.get("maximize"):
        torch._foreach_neg_(by_gradients)
    return by_gradients


def safe_sqrt(x: Tensor) -> Tensor:
    """A square root with derivative zero at zero, where an input column that is always zero puts it."""
    positive = x > 0
    return torch.where(positive, torch.where(positive, x, 1).sqrt(), 0)


def plain_settings(group: Mapping[str, Any]) -> dict[str, Any]:
    """A parameter group's settings, detached from the tensors and objects that a scheduler goes on changing."""
    return {name: _plain(value) for name, value in group.items() if name not in ("params", "param_names")}


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.generic):
        return value.tolist()
    return tuple(_plain(part) for part in value) if isinstance(value, tuple | list) else value
