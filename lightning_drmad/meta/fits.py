"""Repeats a fit from one starting point."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Generator, Tensor, nn
from torch.multiprocessing import ProcessRaisedException

from lightning_drmad.adapter.packages import LightningDataModule, LightningModule, Trainer, is_a, overrides
from lightning_drmad.adapter.trainers import callbacks_with_memory, loaders_in, put_first, remove_displays, run_fit
from lightning_drmad.callbacks.differentiation import Outcome
from lightning_drmad.callbacks.drmad import DrMAD
from lightning_drmad.callbacks.frozen import Frozen
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.callbacks.tuning import Tuning
from lightning_drmad.errors import DivergenceError, DrMADError
from lightning_drmad.replay.module_state import ModuleState
from lightning_drmad.reverse.method import Reverse
from lightning_drmad.training.loaders import generators_of
from lightning_drmad.training.randomness import RandomState

TrainerFactory = Callable[[], Trainer]


@dataclass(frozen=True)
class Data:
    """The data arguments of `Trainer.fit`, and test data."""

    train: Any = None
    val: Any = None
    test: Any = None
    datamodule: LightningDataModule | None = None

    @classmethod
    def of(cls, train: Any, val: Any, test: Any, datamodule: LightningDataModule | None) -> Data:
        if is_a(train, "LightningDataModule"):
            return cls(None, val, test, train)
        return cls(train, val, test, datamodule)

    def generators(self) -> list[Any]:
        sources = [*loaders_in(self.train), *loaders_in(self.val), self.datamodule]
        return [generator for generator in generators_of(sources) if isinstance(generator, Generator)]

    def test_source(self, model: LightningModule) -> Any:
        """What to test on, or None."""
        if not overrides(model, "test_step"):
            if self.test is not None:
                raise DrMADError("Test data was given, but the model has no test_step. Add one that logs its metrics.")
            return None
        owners = (owner for owner in (self.datamodule, model) if overrides(owner, "test_dataloader"))
        return next(owners, None) if self.test is None else self.test


@dataclass
class Start:
    """Where every fit begins, as data that can be stored."""

    weights: dict[str, Tensor]
    random: tuple[Any, ...]
    generators: list[Tensor] = field(default_factory=list)


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    return {
        name: tensor.detach().to("cpu", copy=True)
        for name, tensor in model.state_dict().items()
        if isinstance(tensor, Tensor) and not nn.parameter.is_lazy(tensor)
    }


class Fits:
    """Each fit starts from the same weights, buffers, attributes and random state, so only the values differ."""

    def __init__(self, factory: TrainerFactory, drmad: Tuning, model: LightningModule, generators: list[Any]) -> None:
        if not callable(factory):
            raise DrMADError("Pass a function that builds a new Trainer, such as lambda: Trainer(max_steps=2000).")
        self._factory, self._drmad, self.model, self._generators = factory, drmad, model, generators
        self._used: weakref.WeakSet[Any] = weakref.WeakSet()
        self._replays_bitwise: bool | None = None
        self._pristine = ModuleState(model)
        self._terminated = False
        self._next: Trainer | None = None
        self.first_trainer = self._next = self.new_trainer()
        device = self.first_trainer.strategy.root_device
        self.start = Start(weights_of(model), tuple(RandomState.now(device)), [g.get_state() for g in generators])

    def new_trainer(self) -> Trainer:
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

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(tensor.shape) for name, tensor in self.start.weights.items()}

    def terminated(self) -> bool:
        """Lightning notes a SIGTERM that arrives after the last batch, but does not act on it."""
        return self._terminated

    def rewind(self) -> None:
        self._pristine.restore()
        self.model.load_state_dict(self.start.weights, strict=False)
        self.reseed()

    def reseed(self) -> None:
        RandomState(*self.start.random).restore()
        for generator, state in zip(self._generators, self.start.generators):
            generator.set_state(state)

    def train(self, trainer: Trainer, callback: Frozen, data: Data, plan: FitPlan | None = None) -> None:
        put_first(trainer, callback, in_place_of=self._drmad)
        self.rewind()
        gc.collect()
        try:
            with callback.following(replace(plan or FitPlan(), random_at_start=RandomState(*self.start.random))):
                run_fit(trainer, self.model, data.train, data.val, data.datamodule)
        except ProcessRaisedException as error:
            raise _named(error) from error
        self._terminated |= trainer.received_sigterm

    def differentiate(
        self,
        trainer: Trainer,
        data: Data,
        values: Mapping[str, Tensor],
        held_out: float,
        reverse: Reverse | None = None,
    ) -> Outcome:
        assert isinstance(self._drmad, DrMAD)
        self._drmad.values = {key: value.clone() for key, value in values.items()}
        plan = FitPlan(held_out=held_out, reverse=reverse, replays_bitwise=self._replays_bitwise)
        self.train(trainer, self._drmad, data, plan)
        outcome = self._drmad.outcome()
        self._replays_bitwise = outcome.replays_bitwise
        self.start.weights |= {name: tensor.cpu() for name, tensor in outcome.first_lazy_values.items()}
        return outcome


def _named(error: Exception) -> Exception:
    """From a spawned process, only the text of an exception comes back."""
    for kind in (DivergenceError, DrMADError):
        _, found, message = str(error).rpartition(f"{kind.__module__}.{kind.__name__}: ")
        if found:
            return kind(message.strip())
    return error
