"""Runs the user's steps outside Lightning's loops, and leaves no trace of having done so."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.steps import Steps
from lightning_drmad.adapter.validation import as_one_device
from lightning_drmad.autodiff.checkpointing import whole_graphs
from lightning_drmad.autodiff.equivalents import EQUIVALENTS
from lightning_drmad.autodiff.full_precision import Widening
from lightning_drmad.autodiff.fused_kernels import Function, Replacing
from lightning_drmad.autodiff.keep_graph import KeepGraph
from lightning_drmad.autodiff.saved_tensors import SavedCopies
from lightning_drmad.autodiff.sync_batch_norm import plain_sync_batch_norm
from lightning_drmad.base.errors import DrMADError, DrMADWarning, is_out_of_memory
from lightning_drmad.fit.copy_on_write import CopyOnWrite
from lightning_drmad.fit.loaders import generators_of
from lightning_drmad.fit.loss_scale import LossScale
from lightning_drmad.fit.module_state import LeftoverGraphs, ModuleState
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.fit.weights import TrainedWeights

Loss = TypeVar("Loss")
Kind = TypeVar("Kind", bound="Sandbox")

_GRAPH_NOT_KEPT = (
    "The training step fails when its detached values keep their graph ({}), so they are taken as constants. If one "
    "of them reaches the loss, the hypergradient misses that path. Pass such a value on as .item()."
)


class Logged(NamedTuple):
    """One call of `self.log` that the sandbox intercepted. `options` are its keyword arguments."""

    name: str
    value: Any
    options: dict[str, Any]


class Sandbox:
    """Runs a fit's steps for replays, derivatives and checks, with the hyperparameter values applied.

    Use it inside `sandboxed`, which undoes the steps' side effects when it ends. `state` is the snapshot of the model
    that it then restores. Of the parameters, only those in `restored` are copied and put back.
    """

    def __init__(
        self, fit: Fit, weights: TrainedWeights, restored: Iterable[Tensor], lazily: CopyOnWrite | None = None
    ) -> None:
        self.fit, self.module, self.weights, self.lazily = fit, fit.module, weights, lazily
        self.state = self.new_state(restored)
        self.steps = Steps(fit)
        self._logged: list[Logged] | None = None
        self._keeps_graph = True
        #: Whether any training step so far has cut its graph, as `.detach()` does, and so been given a stop.
        self.met_stops = False

    def new_state(self, parameters: Iterable[Tensor] = (), **options: Any) -> ModuleState:
        """A snapshot of the model as it is now. The arguments are those of `ModuleState`."""
        return ModuleState(self.module, parameters, **options, lazily=self.lazily)

    def new_loss_scale(self) -> LossScale:
        """The scale for the derivatives of what has run under `precision`."""
        return LossScale(1.0, self.fit.ranks)

    def log(self, name: str, value: Any, *_: Any, **options: Any) -> None:
        """Stands in for `self.log`: it records the call inside `listening`, and drops it otherwise."""
        if self._logged is not None:
            self._logged.append(Logged(name, value, options))

    @contextmanager
    def listening(self) -> Iterator[list[Logged]]:
        """A context that gives a list, which collects what the module logs."""
        self._logged = []
        try:
            yield self._logged
        finally:
            self._logged = None

    @contextmanager
    def untrained_as_constants(self) -> Iterator[None]:
        """A context in which the parameters that training has never given a gradient do not require one.

        They never move, like a backbone under `no_grad`, so no derivative need be followed through them.
        """
        untrained = self.weights.untrained()
        _set_requires_grad(untrained, False)
        try:
            yield
        finally:
            _set_requires_grad(untrained, True)

    def unsynchronised(self) -> AbstractContextManager[None]:
        """A context in which `SyncBatchNorm` does not wait for the other ranks.

        It is for checks, in which ranks may run a step different numbers of times.
        """
        synchronises = any(isinstance(layer, nn.SyncBatchNorm) for layer in self.module.modules())
        return as_one_device(self.fit) if synchronises else nullcontext()

    def precision(self) -> AbstractContextManager[Any]:
        """The context for a forward pass that is to be differentiated."""
        return self._full_precision()

    def _full_precision(self) -> AbstractContextManager[Any]:
        # Second derivatives under autocast are mostly noise.
        return Widening() if self.fit.mixed_precision else self.steps.precision()

    def saved_copies(self) -> SavedCopies:
        """A new context in which autograd saves copies of the activations."""
        return SavedCopies()

    def step_with(
        self, values: Mapping[str, Tensor], example_weights: Mapping[str, Tensor], batch: Any, batch_idx: int
    ) -> Tensor | None:
        """Runs `training_step` with these values applied, in whatever contexts the caller has entered."""
        with self.weights.effects.declared.around_step(self.module, values, example_weights, batch):
            return self.steps.training_loss(batch, batch_idx)

    def training_loss(
        self,
        batch: Any,
        batch_idx: int,
        example_weights: Mapping[str, Tensor],
        *,
        twice_differentiable: bool,
        rewind: Callable[[], None] = lambda: None,
    ) -> Tensor | None:
        """Runs the user's `training_step` on a batch that is on the device, and returns its loss, if it gives one.

        With `twice_differentiable`, the step runs without autocast, with operations that have second derivatives, and
        with its graph kept through detached values. If keeping the graph makes it fail, `rewind` is called and the step
        runs again with those values as constants, after a warning.
        """
        step = partial(self.step_with, self.weights.effects.in_loss, example_weights, batch, batch_idx)
        with self._full_precision() if twice_differentiable else self.steps.precision(), self.untrained_as_constants():
            if not twice_differentiable:
                return step()
            # No torch function mode sees into TorchScript, so the attention backend is chosen out here too.
            with sdpa_kernel(SDPBackend.MATH), plain_sync_batch_norm():
                return self.keeping_graph(step, EQUIVALENTS, rewind)

    def keeping_graph(
        self, step: Callable[[], Loss], replacements: Mapping[Any, Function], rewind: Callable[[], None]
    ) -> Loss:
        """Runs `step` with its graph kept through detached values, or if that fails, after `rewind`, without."""
        if self._keeps_graph:
            keep_graph = KeepGraph(replacements, self.saved_copies())
            try:
                with keep_graph:
                    return step()
            except (RuntimeError, TypeError) as error:
                if not keep_graph.followed or isinstance(error, DrMADError) or is_out_of_memory(error):
                    raise
                self._keeps_graph = False
                warnings.warn(_GRAPH_NOT_KEPT.format(str(error).partition("\n")[0]), DrMADWarning, stacklevel=1)
                rewind()
            finally:
                if keep_graph.followed:
                    self.met_stops = True
                    LeftoverGraphs(self.state).cut()
        with Replacing(replacements):
            return step()


def _set_requires_grad(parameters: list[Tensor], flag: bool) -> None:
    with torch._C.DisableTorchFunction():  # a mode might put a copy in the parameter's place
        for parameter in parameters:
            parameter.requires_grad_(flag)


@contextmanager
def sandboxed(sandbox: Kind) -> Iterator[Kind]:
    """A context in which to use a new `Sandbox`. It restores the model, the random state and the Trainer's progress.

    Inside, nothing reaches the loggers, and the values that act in the loss require gradients.
    """
    fit, weights = sandbox.fit, sandbox.weights
    with ExitStack() as undo:
        undo.callback(sandbox.state.restore)
        if sandbox.lazily and sandbox.lazily.covered:
            undo.enter_context(sandbox.lazily)
        for _, group in weights.numbered_groups():  # a step may set its own rate
            undo.callback(group.update, dict(group))
        undo.enter_context(preserved_randomness(fit.device, generators_of(fit.training_loaders())))
        undo.enter_context(sandbox.steps.unseen(sandbox.log))
        for value in weights.effects.in_loss.values():
            undo.callback(value.requires_grad_().requires_grad_, False)
        undo.enter_context(whole_graphs())
        undo.enter_context(torch.enable_grad())
        yield sandbox
