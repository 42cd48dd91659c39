"""The rules for torch's `RMSprop`, `Adagrad` and `SparseAdam`. Autograd differentiates their `update`."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_drmad.drmad.reverse.rules.rule import (
    Flow,
    OptimizerRule,
    Settings,
    State,
    descent_gradient,
    safe_sqrt,
    steady_flow,
)


class RMSpropRule(OptimizerRule):
    """RMSprop, centred or not, with or without momentum."""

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


class AdagradRule(OptimizerRule):
    """Adagrad. Its learning-rate decay counts as part of the preconditioner."""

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


class SparseAdamRule(OptimizerRule):
    """SparseAdam, on dense tensors. Only the rows that have a non-zero gradient are updated."""

    proportional_to_rate = True
    speed_limited = True

    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        gradient, (beta1, beta2) = descent_gradient(weight, gradient, settings, 0.0), settings["betas"]
        touched = (gradient != 0).reshape(len(gradient), -1).any(1).reshape(-1, *(1,) * (gradient.ndim - 1))
        new: State = {"step": state.get("step", 0) + 1}
        for name, beta, term in (("exp_avg", beta1, gradient), ("exp_avg_sq", beta2, gradient.square())):
            old = state.get(name, torch.zeros_like(weight))
            new[name] = old + touched * (1 - beta) * (term - old)
        move = new["exp_avg"] / (1 - beta1 ** new["step"]) * self.preconditioner(new, settings)
        return weight - settings["lr"] * touched * move, new

    def flow(self, settings: Settings) -> Flow:
        return steady_flow(settings["lr"], settings["betas"][0], 0.0, settings)

    def preconditioner(self, state: State, settings: Settings) -> Tensor:
        correction = math.sqrt(1 - settings["betas"][1] ** state["step"])
        return correction / (safe_sqrt(state["exp_avg_sq"]) + settings["eps"])
