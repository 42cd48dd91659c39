"""Runs the user's steps outside Lightning's loops, and leaves no trace of having done so."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.steps import Steps
from lightning_drmad.replay.kernels import Kernels
from lightning_drmad.replay.module_state import ModuleState
from lightning_drmad.training.loaders import generators_of
from lightning_drmad.training.randomness import preserved_randomness
from lightning_drmad.training.weights import TrainedWeights


class Logged(NamedTuple):
    name: str
    value: Any
    options: dict[str, Any]


class Sandbox:
    """Get one from `sandboxed`."""

    def __init__(self, fit: Fit, weights: TrainedWeights, state: ModuleState) -> None:
        self.fit, self.module, self.weights, self.state = fit, fit.module, weights, state
        self.steps, self.kernels = Steps(fit), Kernels(fit.module, fit.device)
        self._logged: list[Logged] | None = None

    def log(self, name: str, value: Any, *_: Any, **options: Any) -> None:
        if self._logged is not None:
            self._logged.append(Logged(name, value, options))

    @contextmanager
    def listening(self) -> Iterator[list[Logged]]:
        """Collects what the module logs."""
        self._logged = []
        try:
            yield self._logged
        finally:
            self._logged = None

    def training_loss(self, batch: Any, batch_idx: int, *, twice_differentiable: bool) -> Tensor | None:
        self.kernels.choose(twice_differentiable)
        with self.steps.precision(autocast=not twice_differentiable):  # second derivatives under it are mostly noise
            return self.steps.training_loss(batch, batch_idx)


@contextmanager
def sandboxed(fit: Fit, weights: TrainedWeights, *, overwrites_weights: bool = True) -> Iterator[Sandbox]:
    """Inside, steps log nothing and see values that carry gradients. Afterwards everything is as it was."""
    sandbox = Sandbox(fit, weights, ModuleState(fit.module, weights.parameters if overwrites_weights else ()))
    with ExitStack() as undo:
        undo.callback(sandbox.state.restore)
        undo.callback(sandbox.kernels.choose, False)
        undo.enter_context(preserved_randomness(fit.device, generators_of(fit.training_loaders())))
        undo.enter_context(sandbox.steps.unseen(sandbox.log))
        for name in weights.effects.exposed:
            undo.callback(weights.effects.values[name].requires_grad_().requires_grad_, False)
        undo.enter_context(torch.compiler.set_stance("force_eager"))  # compiled graphs have no second derivative
        undo.enter_context(torch.enable_grad())
        yield sandbox
