"""`torch.optim.RMSprop`."""

from __future__ import annotations

from torch import Tensor

from lightning_drmad.reverse.rules.base import (
    Flow,
    OptimizerRule,
    Settings,
    State,
    descent_gradient,
    safe_sqrt,
    steady_flow,
)


class RMSpropRule(OptimizerRule):
    elementwise = True
    proportional_to_rate = True

    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        gradient = descent_gradient(weight, gradient, settings, settings["weight_decay"])
        alpha = settings["alpha"]
        new = {"square_avg": alpha * state.get("square_avg", 0) + (1 - alpha) * gradient.square()}
        if settings["centered"]:
            new["grad_avg"] = alpha * state.get("grad_avg", 0) + (1 - alpha) * gradient
        move = gradient * self.preconditioner(new, settings)
        if settings["momentum"] > 0:
            move = new["momentum_buffer"] = settings["momentum"] * state.get("momentum_buffer", 0) + move
        return weight - settings["lr"] * move, new

    def flow(self, settings: Settings) -> Flow:
        momentum = settings["momentum"]
        return steady_flow(settings["lr"] / (1 - momentum), momentum, settings["weight_decay"], settings)

    def preconditioner(self, state: State, settings: Settings) -> Tensor:
        spread = state["square_avg"] - state["grad_avg"].square() if settings["centered"] else state["square_avg"]
        return 1 / (safe_sqrt(spread) + settings["eps"])
