"""Repeats a fit from one starting point."""

from __future__ import annotations

import copy
import gc
import signal
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, Timer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Generator, Tensor, nn
from torch.multiprocessing import ProcessRaisedException
from torch.utils._pytree import tree_leaves

from lightning_drmad.errors import DivergenceError, DrMADError
from lightning_drmad.integration.callback import DrMAD
from lightning_drmad.integration.differentiation import Outcome
from lightning_drmad.integration.frozen import Frozen
from lightning_drmad.integration.loaders import generators_of
from lightning_drmad.integration.module_state import ModuleState
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.randomness import RandomState
from lightning_drmad.integration.trainers import without_displays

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
        if isinstance(train, LightningDataModule):
            return cls(None, val, test, train)
        return cls(train, val, test, datamodule)

    def generators(self) -> list[Any]:
        parts = [x.flattened if isinstance(x, CombinedLoader) else x for x in (self.train, self.val)]
        return [g for g in generators_of([*tree_leaves(parts), self.datamodule]) if isinstance(g, Generator)]

    def test_source(self, model: LightningModule) -> Any:
        """What to test on, or None."""
        if not is_overridden("test_step", model):
            if self.test is not None:
                raise DrMADError("Test data was given, but the model has no test_step. Add one that logs its metrics.")
            return None
        owners = (owner for owner in (self.datamodule, model) if is_overridden("test_dataloader", owner))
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

    def __init__(self, factory: TrainerFactory, drmad: DrMAD, model: LightningModule, generators: list[Any]) -> None:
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
        if not isinstance(trainer, Trainer):
            raise DrMADError(f"The factory must return a lightning.pytorch.Trainer; it returned {trainer!r}.")
        remembering = [c for c in trainer.callbacks if isinstance(c, EarlyStopping | Checkpoint | Timer)]  # type: ignore[attr-defined]
        for part in (trainer, *remembering):
            if part in self._used:
                raise DrMADError(
                    f"The factory returned a used {type(part).__name__}, whose memory of the last fit would change "
                    "this one. Build a new one inside the factory each time."
                )
            self._used.add(part)
        return without_displays(trainer)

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

    def train(self, trainer: Trainer, callback: Frozen, data: Data) -> None:
        others = [c for c in trainer.callbacks if c is not self._drmad and c is not callback]  # type: ignore[attr-defined]
        trainer.callbacks = [callback, *others]  # type: ignore[attr-defined]
        self.rewind()
        gc.collect()
        # Lightning swaps a CombinedLoader's members for its own.
        train, val = (copy.copy(x) if isinstance(x, CombinedLoader) else x for x in (data.train, data.val))
        try:
            # Again after `setup`, which may draw from the random stream the first time only.
            with shadowed(callback, "_random_at_fit_start", RandomState(*self.start.random)):
                trainer.fit(self.model, train, val, data.datamodule)
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None  # Lightning's own exit status would be 0
        except ProcessRaisedException as error:
            raise _named(error) from error
        self._terminated |= trainer.received_sigterm

    def differentiate(
        self, trainer: Trainer, data: Data, values: Mapping[str, Tensor], held_out: float, **options: Any
    ) -> Outcome:
        drmad, own_options = self._drmad, self._drmad._options
        drmad.values = {key: value.clone() for key, value in values.items()}
        drmad._options = replace(own_options, held_out=held_out, replays_bitwise=self._replays_bitwise, **options)
        try:
            self.train(trainer, drmad, data)
        finally:
            drmad._options = own_options
        outcome = drmad._result()
        self._replays_bitwise = outcome.replays_bitwise
        self.start.weights |= {name: tensor.cpu() for name, tensor in outcome.lazy_start.items()}
        return outcome


def _named(error: Exception) -> Exception:
    """From a spawned process, only the text of an exception comes back."""
    for kind in (DivergenceError, DrMADError):
        _, found, message = str(error).rpartition(f"{kind.__module__}.{kind.__name__}: ")
        if found:
            return kind(message.strip())
    return error
