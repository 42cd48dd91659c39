"""Meta-optimizers."""

from __future__ import annotations

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from lightning_drmad.errors import DrMADError


class MetaAdam(torch.optim.Adam):
    """The default meta-optimizer: Adam with a short memory, which shares strength within each tensor.

    Before each step, every value's change since the start is drawn towards its tensor's mean change by the fraction
    `shrinkage`. What a whole layer agrees on adds up; what one neuron says must be said again and again to last.
    """

    def __init__(self, params: ParamsT, lr: float = 1.0, shrinkage: float = 0.1) -> None:
        if not 0 <= shrinkage <= 1:
            raise DrMADError(f"shrinkage is a fraction, from 0 to 1; got {shrinkage!r}.")
        super().__init__(params, lr=lr, betas=(0.5, 0.9), eps=1e-12)  # hypergradients are tiny
        for group in self.param_groups:
            group.setdefault("shrinkage", shrinkage)
            group["starts"] = [value.detach().clone() for value in group["params"]]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for value, start in zip(group["params"], group["starts"]):
                change = value - start
                value.sub_(change - change.mean(), alpha=group["shrinkage"])
        return super().step(closure)


class SignDescent(torch.optim.Optimizer):
    """The DrMAD authors' meta-update: every value moves by `lr` against the sign of its hypergradient."""

    def __init__(self, params: ParamsT, lr: float = 0.07) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for value in group["params"]:
                if value.grad is not None:
                    value.sub_(value.grad.sign(), alpha=group["lr"])
