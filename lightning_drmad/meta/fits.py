"""Runs fits of one model, each with a new Trainer and from the same starting point."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from torch.multiprocessing import ProcessRaisedException

from lightning_drmad.adapter.inner_fits import without_files
from lightning_drmad.adapter.packages import LightningModule, Trainer, is_a
from lightning_drmad.adapter.trainers import (
    callbacks_of,
    callbacks_with_memory,
    put_first,
    remove_displays,
    run_fit,
    spawns,
)
from lightning_drmad.base.errors import DivergenceError, DrMADError
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.callbacks.tuning_callback import TuningCallback
from lightning_drmad.fit.module_state import ModuleState
from lightning_drmad.fit.randomness import CPU, RandomState
from lightning_drmad.meta.data import Data
from lightning_drmad.meta.start import ExternalState, Start, weights_of

TrainerFactory = Callable[[], Trainer]


class Fits:
    """Runs repeated fits of one model, which differ only in the hyperparameter values.

    Each starts from the weights, buffers, attributes, data and random state that there were when this object was built.
    """

    def __init__(
        self, factory: TrainerFactory | None, callback: TuningCallback, model: LightningModule, data: Data
    ) -> None:
        if not callable(factory):
            raise DrMADError("Pass a function that builds a new Trainer, such as lambda: Trainer(max_steps=2000).")
        self._factory, self._callback, self.model, self._generators = factory, callback, model, data.generators()
        self._used: weakref.WeakSet[Any] = weakref.WeakSet()
        self._module_state = ModuleState(model)
        #: Lightning notes a SIGTERM that arrives after the last batch, but does not act on it.
        self.terminated = False
        self._next: Trainer | None = None
        self.first_trainer = self._next = self.new_trainer()
        self._external_state = ExternalState(
            data.sources(), [other for other in callbacks_of(self.first_trainer) if other is not callback]
        )
        # Reading a device's state starts its runtime, which forked processes could then not use. They start afresh.
        random = RandomState.now(CPU if spawns(self.first_trainer) else self.first_trainer.strategy.root_device)
        self.start = Start(weights_of(model), tuple(random), [generator.get_state() for generator in self._generators])

    def new_trainer(self) -> Trainer:
        """An unused Trainer from the factory, with its displays removed. The first is `first_trainer`."""
        trainer, self._next = self._next, None
        if trainer is not None:
            return trainer
        trainer = self._factory()
        if not is_a(trainer, "Trainer"):
            raise DrMADError(f"The factory must return a Lightning Trainer; it returned {trainer!r}.")
        for part in (trainer, *callbacks_with_memory(trainer)):
            if part in self._used:
                raise DrMADError(
                    f"The factory returned a used {type(part).__name__}, whose memory of the last fit would change "
                    "this one. Build a new one inside the factory each time."
                )
            self._used.add(part)
        remove_displays(trainer)
        return trainer

    def identity(self) -> dict[str, Any]:
        """The model's class, its shapes and the length of training, which a saved state must match."""
        shapes = {f"shape of {name}": tuple(tensor.shape) for name, tensor in self.start.weights.items()}
        length = {"max_steps": self.first_trainer.max_steps, "max_epochs": self.first_trainer.max_epochs}
        return {"model": type(self.model).__name__} | shapes | length

    def rewind_model(self) -> None:
        """Put the model and the random state back to the start."""
        self._module_state.restore()
        self.model.to(self.model.device)  # the buffers are back where they began, but Lightning has moved the weights
        self.model.load_state_dict(self.start.weights, strict=False)
        self.reseed()

    def reseed(self) -> None:
        """Put the global random state and the loaders' generators back to the start."""
        RandomState(*self.start.random).restore()
        for generator, state in zip(self._generators, self.start.generators):
            generator.set_state(state)

    def train(self, trainer: Trainer, data: Data, plan: FitPlan, *, keeps_files: bool = False) -> None:
        """Rewind everything and run one fit that follows `plan`. Its files are kept only with `keeps_files`."""
        model, callback = self.model, self._callback
        put_first(trainer, callback)
        self._module_state.restore()  # lets go of the last Trainer
        gc.collect()
        self._external_state.restore()
        self.rewind_model()
        plan = replace(plan, random_at_start=RandomState(*self.start.random), watcher=self._external_state)
        try:
            with (
                callback.following(plan),
                nullcontext() if keeps_files else without_files(trainer, model, callback),
                data.with_split(model) as with_split,
            ):
                run_fit(trainer, model, with_split.train, with_split.val, with_split.datamodule)
        except ProcessRaisedException as error:
            raise _original_error(error) from error
        self.terminated |= trainer.received_sigterm


def _original_error(error: Exception) -> Exception:
    """Rebuild this library's error from a spawned process's traceback, which comes back only as text."""
    for kind in (DivergenceError, DrMADError):
        _, found, message = str(error).rpartition(f"{kind.__module__}.{kind.__name__}: ")
        if found:
            return kind(message.strip())
    return error
