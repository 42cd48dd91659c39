"""`torch.optim.Adagrad`."""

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


class AdagradRule(OptimizerRule):
    elementwise = True
    proportional_to_rate = True

    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        gradient = descent_gradient(weight, gradient, settings, settings["weight_decay"])
        new: State = {
            "step": float(state.get("step", 0)) + 1,
            "sum": state["sum"] + gradient.square(),
        }
        return weight - settings["lr"] * gradient * self.preconditioner(new, settings), new

    def flow(self, settings: Settings) -> Flow:
        return steady_flow(settings["lr"], 0.0, settings["weight_decay"], settings)

    def preconditioner(self, state: State, settings: Settings) -> Tensor:
        slowdown = 1 + max(float(state["step"]) - 1, 0) * settings["lr_decay"]
        return 1 / (slowdown * (safe_sqrt(state["sum"]) + settings["eps"]))
