"""The rule for `torch.optim.SGD`."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.drmad.reverse.rules.rule import (
    Flow,
    GroupStep,
    OptimizerRule,
    Settings,
    State,
    descent_gradient,
    pull_back_descent_gradient,
    steady_flow,
)


class SGDRule(OptimizerRule):
    """SGD with all its options: momentum, dampening, Nesterov momentum, weight decay and `maximize`."""

    elementwise = True
    linear = True
    proportional_to_rate = True

    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        gradient = descent_gradient(weight, gradient, settings, settings["weight_decay"])
        momentum = settings["momentum"]
        if not momentum:
            return weight - settings["lr"] * gradient, state
        velocity = state.get("momentum_buffer")
        velocity = gradient if velocity is None else momentum * velocity + (1 - settings["dampening"]) * gradient
        move = gradient + momentum * velocity if settings["nesterov"] else velocity
        return weight - settings["lr"] * move, {"momentum_buffer": velocity}

    def flow(self, settings: Settings) -> Flow:
        momentum = settings["momentum"]
        if momentum >= 1:
            raise DrMADError(f"Only Exact can reverse SGD with a momentum of {momentum}. Use a momentum below 1.")
        undamped = 1 - settings["dampening"] if momentum else 1.0
        flow = steady_flow(settings["lr"] * undamped / (1 - momentum), momentum, settings["weight_decay"], settings)
        return replace(flow, nesterov=settings["nesterov"], first_gain=1 / (undamped or 1))

    def pull_back(self, step: GroupStep) -> list[Tensor]:
        rate, momentum, nesterov = (step.settings[name] for name in ("lr", "momentum", "nesterov"))
        if not momentum:
            by_gradients = list(torch._foreach_mul(step.by_weights, -rate))
        else:
            by_velocity = step.by("momentum_buffer")
            torch._foreach_add_(by_velocity, step.by_weights, alpha=-rate * (momentum if nesterov else 1))
            # A weight's first step starts the velocity at the undamped gradient.
            gains = [1.0 - step.settings["dampening"] * ("momentum_buffer" in state) for state in step.before]
            by_gradients = list(torch._foreach_mul(by_velocity, gains))
            if nesterov:
                torch._foreach_add_(by_gradients, step.by_weights, alpha=-rate)
            torch._foreach_mul_(by_velocity, [float(momentum)] * len(by_velocity))
        return pull_back_descent_gradient(by_gradients, step, step.settings["weight_decay"])
