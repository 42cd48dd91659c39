"""One fit's training loaders."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import around_loading
from lightning_drmad.hyperparameters.declarations import Declarations
from lightning_drmad.training.loaders import Draws, IndexedLoader, is_indexed
from lightning_drmad.training.randomness import RandomState


class Feed:
    """The training loaders of one fit.

    With `indexed`, or if examples are weighted, it notes which examples each batch holds, where the loaders allow that.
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
        loader = prepare(_own(loader))
        if self.fit.trainer.training and self._indexed and is_indexed(loader):
            self._release()
            return IndexedLoader(loader, self.fit.device, self._random_state, finds_order=self._weighs_examples)
        return loader

    def _release(self) -> None:
        self.fit.replace_training_loaders([_own(loader) for loader in self.fit.training_loaders()])

    def take_draws(self) -> Draws | None:
        """What each loader drew for the latest batch; None unless every loader can tell."""
        loaders = self.fit.training_loaders()
        if all(type(loader) is IndexedLoader for loader in loaders):
            return tuple([loader.take_draw() for loader in loaders])
        return None

    def example_count(self) -> int | None:
        loaders = self.fit.training_loaders()
        known = len(loaders) == 1 and type(loaders[0]) is IndexedLoader and loaders[0].batch_sampler is not None
        return len(loaders[0].dataset) if known else None


def _own(loader: Any) -> Any:
    return loader.release() if type(loader) is IndexedLoader else loader
