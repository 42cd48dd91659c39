"""Optimizers in the styles that other packages write them in."""

import math

import torch
from torch import optim


class Lion(optim.Optimizer):
    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.01})

    def step(self, closure):
        loss = closure()
        for group in self.param_groups:
            for weight in group["params"]:
                mean = self.state[weight].setdefault("mean", torch.zeros_like(weight))
                weight.data -= group["lr"] * mean.lerp(weight.grad, 0.1).sign()
                mean.lerp_(weight.grad, 0.01)
        return loss


class LookingAhead(optim.Optimizer):
    """As Ranger is written: `.data` throughout, a cache and a counter beside the state, and slow weights in it."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.02, "taken": 0})
        self.cache = [[None, None] for _ in range(4)]

    def step(self, closure):
        loss = closure()
        for group in self.param_groups:
            group["taken"] += 1
            cached = self.cache[group["taken"] % 4]
            if cached[0] != group["taken"]:
                cached[:] = group["taken"], math.sqrt(1 - 0.99 ** group["taken"])
            for weight in group["params"]:
                gradient, state = weight.grad.data, self.state[weight]
                if not state:
                    state.update(
                        moments=[torch.zeros_like(gradient), torch.zeros_like(gradient)], slow=weight.data.clone()
                    )
                mean, square = state["moments"]
                mean.mul_(0.9).add_(gradient, alpha=0.1)
                square.mul_(0.99).addcmul_(gradient, gradient, value=0.01)
                weight.data = weight.data.addcdiv(mean, square.sqrt().add_(1e-5), value=-group["lr"] * cached[1])
                if group["taken"] % 3 == 0:
                    weight.data.copy_(state["slow"].add_(weight.data - state["slow"], alpha=0.5))
        return loss


class TrustRatio(optim.Optimizer):
    """As LARS and LAMB are written: one norm over all the groups, and a tensor as `alpha`."""

    def __init__(self, parameters, read=lambda norm: norm):
        first, *rest = parameters
        super().__init__([{"params": [first]}, {"params": rest, "lr": 0.1}], {"lr": 0.2})
        self.read = read

    @torch.no_grad()
    def step(self, closure):
        with torch.enable_grad():
            loss = closure()
        whole = sum(w.grad.square().sum() for group in self.param_groups for w in group["params"]).sqrt()
        for group in self.param_groups:
            for weight in group["params"]:
                weight.add_(weight.grad, alpha=-group["lr"] * self.read(weight.norm()) / (1 + whole))
        return loss


class OwnStep(optim.SGD):
    def step(self, closure=None):
        return super().step(closure)


class SetsItsOwnRate(optim.SGD):
    def step(self, closure):
        loss = super().step(closure)
        self.param_groups[0]["lr"] = 0.1 / (1 + float(self.param_groups[0]["params"][0].grad.norm()))
        return loss


class LooksTwice(optim.SGD):
    def step(self, closure):
        closure()
        return super().step(closure)


class Wrapper(optim.Optimizer):
    """As Lookahead is usually written, with no call to `Optimizer.__init__`."""

    def __init__(self, parameters):
        self.inner = optim.SGD(parameters, lr=0.1)
        self.param_groups, self.state, self.defaults = self.inner.param_groups, self.inner.state, self.inner.defaults

    def step(self, closure):
        return self.inner.step(closure)

    def zero_grad(self):
        self.inner.zero_grad()
