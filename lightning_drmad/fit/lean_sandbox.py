"""Runs the user's steps for first derivatives, in the precision and within the memory that training itself takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.autodiff.checkpointing import own_checkpointing
from lightning_drmad.autodiff.saved_tensors import SavedBytes, SavedCopies
from lightning_drmad.autodiff.sync_batch_norm import plain_sync_batch_norm
from lightning_drmad.base.errors import NoLoss
from lightning_drmad.base.freed_memory import release_freed_memory
from lightning_drmad.base.shelf import Shelf, paged_out
from lightning_drmad.base.tensors import SMALL, bytes_of
from lightning_drmad.fit.copy_on_write import CopyOnWrite
from lightning_drmad.fit.loss_scale import LossScale
from lightning_drmad.fit.sandbox import Sandbox
from lightning_drmad.fit.weights import TrainedWeights
from lightning_drmad.kinds.declarations import Declarations


class LeanSandbox(Sandbox):
    """A `Sandbox` that keeps the user's autocast and kernels.

    A graph may hold `room` bytes of activations. The rest go on a `Shelf` until the backward pass needs them. That
    covers validation, whose batches may be larger than training's and which is seldom checkpointed.
    """

    def __init__(self, fit: Fit, weights: TrainedWeights, room: float) -> None:
        super().__init__(fit, weights, fit.module.parameters(), CopyOnWrite(fit.module))
        self._room, self._is_large, self._scale = room, is_large(weights), self.new_loss_scale()
        self._constants = {key: value.detach() for key, value in weights.effects.in_loss.items()}

    def new_loss_scale(self) -> LossScale:
        # The scaler stays just short of an overflow, for a loss that has been divided by the batches of a step.
        scale = self.fit.loss_scale() / (4 * self.fit.trainer.accumulate_grad_batches)
        return LossScale(max(scale, 1.0), self.fit.ranks)

    def release_memory(self) -> None:
        """Call it between passes. The gaps that a large model's tensors leave in the heap would otherwise add up."""
        if self._is_large and self.fit.device.type == "cpu":
            release_freed_memory()

    def precision(self) -> AbstractContextManager[Any]:
        return self.steps.precision()

    def saved_copies(self) -> SavedCopies:
        return SavedCopies(self._room)

    def values(self) -> dict[str, Tensor]:
        """The values in the loss. Those of the examples are detached, since no derivative is taken by them."""
        effects = self.weights.effects
        return effects.in_loss | {name: effects.values[name].detach() for name in effects.declared.on_examples}

    def _within_room(self) -> AbstractContextManager[Any]:
        return nullcontext() if self._room == math.inf else self.saved_copies()

    def _step(
        self, batch: Any, batch_idx: int, values: Mapping[str, Tensor], example_weights: Mapping[str, Tensor]
    ) -> Tensor:
        with self.precision(), self.untrained_as_constants(), plain_sync_batch_norm():
            loss = self.step_with(values, example_weights, batch, batch_idx)
        if loss is None or (torch.is_grad_enabled() and not loss.requires_grad):
            raise NoLoss
        return loss.reshape(())

    def loss(
        self, batch: Any, batch_idx: int, example_weights: Mapping[str, Tensor], *, marks_stops: bool = False
    ) -> Tensor:
        """The loss as a function of the weights and the values. It raises `NoLoss` if the step gives none.

        With `marks_stops`, its graph has a stop wherever the step detaches a tensor.
        """

        def step() -> Tensor:
            return self._step(batch, batch_idx, self.values(), example_weights)

        with self._within_room():
            return self.keeping_graph(step, {}, self.state.trim) if marks_stops else step()

    def gradient(self, batch: Any, batch_idx: int, example_weights: Mapping[str, Tensor]) -> list[Tensor | None]:
        """The loss's gradient by the weights, as a training step would compute it."""
        effects, values = self.weights.effects, self._constants
        with own_checkpointing(), nullcontext() if self._room else self._within_room():
            loss = self._step(batch, batch_idx, values, {name: x.detach() for name, x in example_weights.items()})
            # A checkpointed block runs again in the backward pass, and reads the values again.
            with Declarations(effects.declared.on_step).around_step(self.module, values, {}, None):
                return self.derivatives(loss, self.weights.parameters)

    def whole_step(self, batch: Any, batch_idx: int, example_weights: Mapping[str, Tensor]) -> None:
        """Run a step that does its own optimization to its end. Use it within `taken_over`."""
        declared, weights = self.weights.effects.declared, {name: x.detach() for name, x in example_weights.items()}
        applied = declared.around_step(self.module, self._constants, weights, batch)
        with own_checkpointing(), self.precision(), plain_sync_batch_norm(), applied:
            self.steps.training_output(batch, batch_idx)

    def derivatives(self, loss: Tensor, inputs: list[Tensor], *, retain_graph: bool = False) -> list[Tensor | None]:
        """The derivatives of `loss`, which has been computed in the user's precision."""

        def of_scaled(factor: float) -> Sequence[Tensor | None]:
            scaled = loss if factor == 1 else loss.float() * factor
            return torch.autograd.grad(scaled, inputs, allow_unused=True, retain_graph=retain_graph or factor > 1)

        return self._scale.derivatives(of_scaled)


def room_of_training(gradient: Callable[[], object]) -> float:
    """The bytes of activations that `gradient` keeps, or infinity for a step that forbids watching them."""
    try:
        with SavedBytes() as saved:
            gradient()
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error).replace("_", " ").replace("tensors", "tensor"):  # as torch.func says
            raise
        return math.inf
    return max(saved.size, SMALL)


def is_large(weights: TrainedWeights) -> bool:
    return bytes_of(weights.parameters) > SMALL


def optimizer_state_set_aside(weights: TrainedWeights) -> AbstractContextManager[None]:
    """A context in which a large optimizer state on the CPU takes no memory.

    An accelerator's stays until memory runs out. On the CPU that would be too late, since the process is killed.
    """
    if not is_large(weights):
        return nullcontext()
    in_use = [x for p in weights.parameters for x in (p, p.grad) if x is not None]
    return paged_out([x for state in weights.states() for x in state.values() if isinstance(x, Tensor)], in_use)


@contextmanager
def gradients_set_aside(parameters: list[Tensor]) -> Iterator[None]:
    """A context in which the last step's gradients take no memory, unless they are small or belong to DDP."""
    holders = [p for p in parameters if p.grad is not None and p.grad._base is None and not p.grad.is_sparse]
    holders = holders if sum(p.nbytes for p in holders) > SMALL else []
    shelf = Shelf((p.grad for p in holders), room=0)  # type: ignore[misc]
    for parameter in holders:
        parameter.grad = None
    try:
        yield
    finally:
        for parameter, gradient in zip(holders, shelf):
            parameter.grad = torch.empty_like(parameter).copy_(gradient)
