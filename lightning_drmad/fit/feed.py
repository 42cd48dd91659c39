"""Wraps one fit's training loaders, so that the examples in each batch are known."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import around_loading
from lightning_drmad.fit.loaders import Draws, IndexedLoader, is_indexed
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.kinds.declarations import Declarations


class Feed:
    """The training loaders of one fit, which can tell which examples the latest batch holds.

    With `indexed`, or if examples are weighted, each loader that allows it is wrapped in an `IndexedLoader` until
    `fit.patches` closes. `random_state` returns the present random state, or None if it need not be recorded.

    Build it in `setup`: `estimated_stepping_batches` can make Lightning load the data before `on_fit_start`.
    """

    def __init__(
        self,
        fit: Fit,
        declared: Declarations,
        *,
        indexed: bool = False,
        random_state: Callable[[], RandomState | None] = lambda: None,
    ) -> None:
        self.fit, self._random_state = fit, random_state
        self._weighs_examples = bool(declared.on_examples)
        self._indexed = indexed or self._weighs_examples
        around_loading(fit, self._prepared)
        fit.patches.callback(self._release)

    def _prepared(self, prepare: Callable[[Any], Any], loader: Any) -> Any:
        loader = prepare(_unwrapped(loader))
        if self.fit.trainer.training and self._indexed and is_indexed(loader):
            self._release()
            return IndexedLoader(loader, self.fit.device, self._random_state, finds_order=self._weighs_examples)
        return loader

    def _release(self) -> None:
        """Gives the Trainer the user's own loaders back."""
        self.fit.replace_training_loaders([_unwrapped(loader) for loader in self.fit.training_loaders()])

    def take_draws(self) -> Draws | None:
        """Returns what each loader drew since the last call, or None unless every loader is an `IndexedLoader`."""
        loaders = self.fit.training_loaders()
        if all(type(loader) is IndexedLoader for loader in loaders):
            return tuple([loader.take_draw() for loader in loaders])
        return None

    def example_count(self) -> int | None:
        """The size of the training set, or None unless there is exactly one loader, wrapped and batched."""
        loaders = self.fit.training_loaders()
        known = len(loaders) == 1 and type(loaders[0]) is IndexedLoader and loaders[0].batch_sampler is not None
        return len(loaders[0].dataset) if known else None


def _unwrapped(loader: Any) -> Any:
    return loader.release() if type(loader) is IndexedLoader else loader
