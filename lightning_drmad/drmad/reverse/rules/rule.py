"""`OptimizerRule`, which describes an optimizer to the reverse pass, and the types and helpers that rules share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.tensors import dot

Settings = Mapping[str, Any]
State = dict[str, Any]


@dataclass(frozen=True)
class Flow:
    """The motion that an optimizer settles into under a steady gradient, as `OptimizerRule.flow` returns it.

        Δw = −rate · preconditioner · (gradient + weight_decay · w) − shrink · w

    `Shortcut` and `Implicit` use this in place of the real update, so that they can treat many steps as one. You need
    it only when you write an `OptimizerRule`. It cannot describe an update that is far from linear in the gradient.

    Attributes:
        rate: The step size once momentum has built up, which is `lr / (1 − momentum)` for SGD. It is negative when
            maximising.
        momentum: The decay of the moving average through which gradients reach the weights.
        weight_decay: The decay that is added to the gradient.
        shrink: The fraction of each weight that a step removes directly, as in AdamW.
        nesterov: Whether the step looks one update of the moving average ahead.
        first_gain: How many times as much the very first gradient counts as later ones do.

    Example:
        The flow of `torch.optim.SGD(lr=0.1, momentum=0.5)`:

        >>> from lightning_drmad import Flow
        >>> Flow(rate=0.1 / (1 - 0.5), momentum=0.5).rate
        0.2
    """

    rate: float
    momentum: float = 0.0
    weight_decay: float = 0.0
    shrink: float = 0.0
    nesterov: bool = False
    first_gain: float = 1.0


@dataclass
class GroupStep:
    """One step of one parameter group, as `OptimizerRule.pull_back` receives it. Each list has an entry per weight.

    `weights` are those before the step, and `before` and `after` are their optimizer states. `by_weights` and
    `by_state` start as the objective's derivatives by the weights and state after the step. A `linear` rule may get no
    `gradients`, and only the keys of the states.
    """

    settings: Settings
    weights: list[Tensor]
    gradients: list[Tensor]
    before: list[State]
    after: list[State]
    by_weights: list[Tensor]
    by_state: list[dict[str, Tensor]]

    def by(self, name: str) -> list[Tensor]:
        """Return each weight's derivative by the state entry `name`, creating it as zeros if it is missing."""
        for adjoints, like in zip(self.by_state, self.by_weights):
            if name not in adjoints:
                adjoints[name] = torch.zeros_like(like)
        return [adjoints[name] for adjoints in self.by_state]


class OptimizerRule(ABC):
    """The base class for a differentiable description of an optimizer's step.

    Most optimizers need no rule, because their own `step` can be differentiated. Write one if yours is refused, or to
    make the reverse pass faster, and pass it to `register_rule`. Defining `update` is enough for `Exact`. `Shortcut`
    and `Implicit` also need `flow`, and `preconditioner` if the optimizer is adaptive. `update` sees one tensor at a
    time, so a rule cannot describe a step that couples different tensors.

    Attributes:
        linear: Whether the step's derivative needs neither the gradient nor the state's values. `Exact` then does not
            store them. Such a rule must define its own `pull_back`.
        proportional_to_rate: Whether the step is proportional to `lr`, and `lr` affects nothing else. `LearningRate`
            needs this.
        speed_limited: Whether a steady gradient of any size moves a weight by exactly the flow's rate at each step, as
            in Adam.
        elementwise: Whether each entry of a weight is updated from its own gradient and state alone. The self-check can
            then work on slices, in less memory.

    Example:
        >>> import torch
        >>> from lightning_drmad import Flow, OptimizerRule
        >>> class DescentRule(OptimizerRule):
        ...     def update(self, weight, gradient, state, settings):
        ...         return weight - settings["lr"] * gradient, state
        ...     def flow(self, settings):
        ...         return Flow(rate=settings["lr"])
        >>> DescentRule().update(torch.ones(2), torch.ones(2), {}, {"lr": 0.25})
        (tensor([0.7500, 0.7500]), {})
    """

    linear = False
    proportional_to_rate = False
    speed_limited = False
    elementwise = False

    @abstractmethod
    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        """Return the weight and its state after one step, without changing any argument.

        `state` is the optimizer's own state for this weight, which may be empty at first. `settings` is the weight's
        parameter group.
        """

    def flow(self, settings: Settings) -> Flow:
        """Return the optimizer's steady motion under the `settings` of one parameter group."""
        raise DrMADError(f"Shortcut and Implicit need {type(self).__name__}.flow. Define it, or pass reverse=Exact().")

    def preconditioner(self, state: State, settings: Settings) -> Tensor | None:
        """Return the factor by which the optimizer, in this state, scales each entry of the gradient, or None."""
        return None

    def pull_back_groups(
        self, steps: Sequence[GroupStep], tuned_settings: Sequence[str]
    ) -> tuple[list[Tensor], dict[str, Tensor]]:
        """Apply `pull_back` to every group, and return all the derivatives by the gradients in one list.

        The second result has the derivative by the logarithm of the weight decay, if that is among the tuned settings.
        """
        if "weight_decay" not in tuned_settings:
            return [by_gradient for step in steps for by_gradient in self.pull_back(step)], {}
        by_gradients, by_decay = [], []
        for step in steps:
            flow = self.flow(step.settings)
            by_decay.append(-flow.shrink * dot(step.by_weights, step.weights))
            by_gradients += (found := self.pull_back(step))
            by_decay.append(flow.weight_decay * dot(found, step.weights))
        return by_gradients, {"weight_decay": torch.stack(by_decay).sum()}

    @torch.enable_grad()
    def pull_back(self, step: GroupStep) -> list[Tensor]:
        """Carry the derivatives in `step` back to before the step, in place, and return those by the gradients.

        By default autograd differentiates `update`. A subclass may override this with a faster closed form.
        """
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
    """Return the gradient as torch's optimizers use it: negated when maximising, and with weight decay added."""
    gradient = -gradient if settings.get("maximize") else gradient
    return gradient + decay * weight if decay else gradient


def steady_flow(rate: float, momentum: float, decay: float, settings: Settings, shrink: float = 0.0) -> Flow:
    """Return a `Flow`, with the rate and the decay negated if the settings say `maximize`."""
    sign = -1 if settings.get("maximize") else 1
    return Flow(sign * rate, momentum, sign * decay, shrink)


def pull_back_descent_gradient(by_gradients: list[Tensor], step: GroupStep, decay: float) -> list[Tensor]:
    """Pull `by_gradients` back through `descent_gradient` in place, adding the decay's part to `step.by_weights`."""
    if decay:
        torch._foreach_add_(step.by_weights, by_gradients, alpha=decay)
    if step.settings.get("maximize"):
        torch._foreach_neg_(by_gradients)
    return by_gradients


def safe_sqrt(x: Tensor) -> Tensor:
    """Return the square root, with a derivative of zero instead of infinity at zero.

    A second moment is exactly zero for the weights of an input that is always zero.
    """
    positive = x > 0
    return torch.where(positive, torch.where(positive, x, 1).sqrt(), 0)
