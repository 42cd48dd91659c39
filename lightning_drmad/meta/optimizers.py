"""Meta-optimizers."""

from __future__ import annotations

from typing import Any

import torch
from torch.optim.optimizer import ParamsT


class MetaAdam(torch.optim.Adam):
    def __init__(self, params: ParamsT, lr: float = 0.3, shrinkage: float = 0.1) -> None:
        super().__init__(params, lr=lr, betas=(0.5, 0.9), eps=1e-12)
        for group in self.param_groups:
            group.setdefault("shrinkage", shrinkage)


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
