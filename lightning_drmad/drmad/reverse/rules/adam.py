"""The rule for `torch.optim.Adam` and `AdamW`."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_drmad.drmad.reverse.rules.rule import (
    Flow,
    GroupStep,
    OptimizerRule,
    Settings,
    State,
    descent_gradient,
    pull_back_descent_gradient,
    safe_sqrt,
    steady_flow,
)


class AdamRule(OptimizerRule):
    """Adam, with or without AMSGrad. With `decoupled` it is AdamW, whose weight decay bypasses the gradient."""

    elementwise = True
    proportional_to_rate = True
    speed_limited = True

    def __init__(self, *, decoupled: bool = False) -> None:
        self.decoupled = decoupled

    def _decays(self, settings: Settings) -> tuple[float, float]:
        """Return the decay that is added to the gradient, and the fraction of the weight that is removed directly."""
        if self.decoupled or settings.get("decoupled_weight_decay"):
            return 0.0, settings["lr"] * settings["weight_decay"]
        return settings["weight_decay"], 0.0

    def update(self, weight: Tensor, gradient: Tensor, state: State, settings: Settings) -> tuple[Tensor, State]:
        decay, shrink = self._decays(settings)
        gradient = descent_gradient(weight, gradient, settings, decay)
        beta1, beta2 = settings["betas"]
        new: State = {
            "step": float(state.get("step", 0)) + 1,
            "exp_avg": beta1 * state.get("exp_avg", 0) + (1 - beta1) * gradient,
            "exp_avg_sq": beta2 * state.get("exp_avg_sq", 0) + (1 - beta2) * gradient.square(),
        }
        if settings["amsgrad"]:
            new["max_exp_avg_sq"] = torch.maximum(new["exp_avg_sq"], state.get("max_exp_avg_sq", weight.new_zeros(())))
        move = new["exp_avg"] / (1 - beta1 ** new["step"]) * self.preconditioner(new, settings)
        return weight * (1 - shrink) - settings["lr"] * move, new

    def flow(self, settings: Settings) -> Flow:
        decay, shrink = self._decays(settings)
        return steady_flow(settings["lr"], settings["betas"][0], decay, settings, shrink)

    def preconditioner(self, state: State, settings: Settings) -> Tensor:
        square = state["max_exp_avg_sq" if settings["amsgrad"] else "exp_avg_sq"]
        return 1 / (safe_sqrt(square / (1 - settings["betas"][1] ** float(state["step"]))) + settings["eps"])

    def pull_back(self, step: GroupStep) -> list[Tensor]:
        """Pull back through `update` in closed form, which takes far fewer operations than autograd."""
        settings = step.settings
        if settings["amsgrad"]:
            return super().pull_back(step)
        decay, shrink = self._decays(settings)
        beta1, beta2 = settings["betas"]
        counts = [float(state["step"]) for state in step.after]
        corrections = [math.sqrt(1 - beta2**count) for count in counts]
        gradients = [descent_gradient(w, g, settings, decay) for w, g in zip(step.weights, step.gradients)]
        by_mean, by_square = step.by("exp_avg"), step.by("exp_avg_sq")

        # The step is −rate · mean / (root + eps), with both bias corrections folded into rate and eps.
        roots = torch._foreach_sqrt([state["exp_avg_sq"] for state in step.after])
        denominators = torch._foreach_add(roots, [settings["eps"] * correction for correction in corrections])
        scaled = torch._foreach_div(step.by_weights, denominators)
        torch._foreach_mul_(scaled, [settings["lr"] * c / (1 - beta1**n) for c, n in zip(corrections, counts)])
        torch._foreach_sub_(by_mean, scaled)
        torch._foreach_mul_(scaled, [state["exp_avg"] for state in step.after])
        torch._foreach_div_(scaled, denominators)
        # Where the root is zero so is the mean, and the floor turns 0/0 into 0.
        torch._foreach_clamp_min_(roots, [math.sqrt(torch.finfo(root.dtype).tiny) for root in roots])
        torch._foreach_addcdiv_(by_square, scaled, roots, value=0.5)

        by_gradients = list(torch._foreach_mul(by_mean, 1 - beta1))
        torch._foreach_addcmul_(by_gradients, gradients, by_square, value=2 * (1 - beta2))
        torch._foreach_mul_(by_mean + by_square, [float(beta1)] * len(counts) + [float(beta2)] * len(counts))
        if shrink:
            torch._foreach_mul_(step.by_weights, 1 - shrink)
        return pull_back_descent_gradient(by_gradients, step, decay)
