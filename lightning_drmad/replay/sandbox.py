"""Runs the user's steps outside Lightning's loops, and leaves no trace of having done so."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.steps import Steps
from lightning_drmad.adapter.validation import as_one_device
from lightning_drmad.errors import DrMADError, DrMADWarning
from lightning_drmad.replay.kernels import Kernels, whole_graphs
from lightning_drmad.replay.leftovers import Leftovers
from lightning_drmad.replay.module_state import ModuleState
from lightning_drmad.tracing.equivalents import EQUIVALENTS
from lightning_drmad.tracing.following import Following
from lightning_drmad.training.loaders import generators_of
from lightning_drmad.training.randomness import preserved_randomness
from lightning_drmad.training.weights import TrainedWeights

_NOT_FOLLOWED = (
    "The training step fails when its detached values keep their graph ({}), so they are taken as constants. If one "
    "of them reaches the loss, the hypergradient misses that path. Pass such a value on as .item()."
)


class Logged(NamedTuple):
    name: str
    value: Any
    options: dict[str, Any]


class Sandbox:
    """Get one from `sandboxed`."""

    def __init__(self, fit: Fit, weights: TrainedWeights, state: ModuleState) -> None:
        self.fit, self.module, self.weights, self.state = fit, fit.module, weights, state
        self.steps, self.kernels = Steps(fit), Kernels(fit.device)
        self._logged: list[Logged] | None = None
        self._follows = True
        #: Whether any training step has had a stop-gradient so far.
        self.met_stops = False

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

    @contextmanager
    def untrained_as_constants(self) -> Iterator[None]:
        """A backbone under `no_grad` never moves, so nothing need be followed through it."""
        untrained = self.weights.untrained()
        _set_requires_grad(untrained, False)
        try:
            yield
        finally:
            _set_requires_grad(untrained, True)

    def unsynchronised(self) -> AbstractContextManager[None]:
        """For checks, in which ranks may run a step different numbers of times."""
        synchronises = any(isinstance(layer, nn.SyncBatchNorm) for layer in self.module.modules())
        return as_one_device(self.fit) if synchronises else nullcontext()

    def training_loss(
        self, batch: Any, batch_idx: int, *, twice_differentiable: bool, rewind: Callable[[], None] = lambda: None
    ) -> Tensor | None:
        """`rewind` is called before a step that could not be followed is run again."""
        self.kernels.choose(twice_differentiable)
        # Second derivatives under autocast are mostly noise.
        with self.steps.precision(autocast=not twice_differentiable), self.untrained_as_constants():
            if twice_differentiable and self._follows:
                following = Following(EQUIVALENTS)
                try:
                    with following:
                        return self.steps.training_loss(batch, batch_idx)
                except (RuntimeError, TypeError) as error:
                    if not following.followed or isinstance(error, torch.OutOfMemoryError | DrMADError):
                        raise
                    self._follows = False
                    warnings.warn(_NOT_FOLLOWED.format(str(error).partition("\n")[0]), DrMADWarning, stacklevel=1)
                    rewind()
                finally:
                    if following.followed:
                        self.met_stops = True
                        Leftovers(self.state).cut()
            return self.steps.training_loss(batch, batch_idx)


def _set_requires_grad(parameters: list[Tensor], flag: bool) -> None:
    with torch._C.DisableTorchFunction():  # a mode might put a copy in the parameter's place
        for parameter in parameters:
            parameter.requires_grad_(flag)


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
        undo.enter_context(whole_graphs())
        undo.enter_context(torch.enable_grad())
        yield sandbox
