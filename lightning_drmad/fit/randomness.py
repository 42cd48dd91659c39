"""Saves and restores the state of random generators: the global ones of torch, Python and NumPy, and private ones."""

from __future__ import annotations

import json
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")
#: The types of private generator that `rewinder` can restore.
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


class RandomState(NamedTuple):
    """The state of the global random generators, as plain data that is quick to compare and safe to store."""

    torch_cpu: bytes
    torch_device: bytes | None
    python: tuple[Any, ...]
    numpy: tuple[Any, ...]

    @classmethod
    def now(cls, device: torch.device = CPU, previous: RandomState | None = None) -> RandomState:
        """The present state, including that of `device`'s generator.

        If nothing has changed, it returns `previous` itself. Otherwise the unchanged parts share their memory with
        `previous`, so unused generators cost nothing to keep.
        """
        on_device = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
        state = cls(
            torch.get_rng_state().numpy().tobytes(),
            None if on_device is None else on_device.numpy().tobytes(),
            random.getstate(),
            _numpy_state(),
        )
        if previous is None:
            return state
        return previous if state == previous else cls(*(o if n == o else n for n, o in zip(state, previous)))  # type: ignore[arg-type]

    def restore(self, device: torch.device = CPU, *, torch_only: bool = False) -> None:
        """Sets the global generators to this state; with `torch_only`, only torch's."""
        torch.set_rng_state(_tensor(self.torch_cpu))
        if self.torch_device is not None and device.type != "cpu":
            torch.get_device_module(device).set_rng_state(_tensor(self.torch_device), device)
        if torch_only:
            return
        random.setstate(self.python)
        np.random.set_state(_numpy_state_from(self.numpy))


def _numpy_state() -> tuple[Any, ...]:
    """The state of NumPy's global generator. The usual one's is kept in a form that is quicker to take."""
    state: Any = np.random.get_state(legacy=False)
    if (name := state["bit_generator"]) != "MT19937":
        return name, json.dumps(state, default=np.ndarray.tolist)
    twister = state["state"]
    return name, twister["key"].tobytes(), int(twister["pos"]), int(state["has_gauss"]), float(state["gauss"])


def _numpy_state_from(kept: tuple[Any, ...]) -> Any:
    if kept[0] != "MT19937":
        return json.loads(kept[1])
    # NumPy reads the keys one by one, which is several times as fast from a list.
    return kept[0], np.frombuffer(kept[1], dtype=np.uint32).tolist(), *kept[2:]


def _tensor(state: bytes) -> Tensor:
    return torch.frombuffer(bytearray(state), dtype=torch.uint8)


def rewinder(generator: Any) -> Callable[[], object]:
    """Returns a function that puts `generator`, one of the `GENERATORS` types, back to its present state."""
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if isinstance(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())


@contextmanager
def preserved_randomness(device: torch.device, generators: Iterable[Any] = ()) -> Iterator[None]:
    """A context that puts the global generators, and those in `generators`, back as they were when it ends."""
    state, rewinders = RandomState.now(device), [rewinder(generator) for generator in generators]
    try:
        yield
    finally:
        state.restore(device)
        for rewind in rewinders:
            rewind()
