"""`torch.optim.SparseAdam`: Adam on the rows that have a gradient."""

from __future__ import annotations

import math

import torch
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


class SparseAdamRule(OptimizerRule):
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
