"""The callback that applies hyperparameter values and does nothing more."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import on_optimizers
from lightning_drmad.adapter.packages import Callback, LightningModule, Trainer
from lightning_drmad.adapter.trainers import callbacks_of
from lightning_drmad.errors import DrMADError, DrMADWarning
from lightning_drmad.hyperparameters.declarations import Declarations, checked_declarations, owner_of
from lightning_drmad.hyperparameters.kind import Hyperparameter, Layout
from lightning_drmad.storage import CALLBACK_KEY, CALLBACK_STATE, carrying, first_weights_of, has_old_axes
from lightning_drmad.training.feed import Feed
from lightning_drmad.training.injection import Injection, Observer
from lightning_drmad.training.refusals import refuse_all_but_one_optimizer, refuse_to_train, refuse_unsuitable_optimizer

_SAME_ON_EVERY_RANK = ("path", "unmapped", "origins", "window")  # weights, unlike batches


class Frozen(Callback):
    """Trains with fixed hyperparameter values: no recording, no reverse pass, and no need for validation data.

    Args:
        hyperparameters: The declarations the values were tuned with. A `DrMADMixin` model's own are added.
        values: Values by key, such as `result.hyperparameters` or `load_values(path)`. A declaration that has none
            there starts from its `init`.
        first_weights: True starts each fit from the weights that the values were tuned from, which they carry. False
            keeps the model's own. By default it keeps them too, and warns if they are others.
    """

    def __init__(
        self,
        hyperparameters: Mapping[str, Hyperparameter] | None = None,
        *,
        values: Mapping[str, Tensor] | None = None,
        first_weights: bool | None = None,
    ) -> None:
        self._tuned_from = None if first_weights is False else first_weights_of(values)
        self._loads_first_weights = bool(first_weights)
        if first_weights and self._tuned_from is None:
            raise DrMADError(
                "These values carry no first weights. Pass a MetaTrainer's result.hyperparameters as it is, or what "
                "load_values reads from its saved copy."
            )
        self.hyperparameters = None if hyperparameters is None else checked_declarations(hyperparameters)
        copies = {key: torch.as_tensor(value).detach().clone() for key, value in (values or {}).items()}
        self._values = carrying(copies, old_axes=has_old_axes(values))
        self._feed: Feed | None = None  # from `setup` on
        self._injection: Injection | None = None  # from `on_fit_start` on
        self._last_saved: dict[str, Any] | None = None
        self._to_resume: list[dict[str, Any]] | None = None

    @property
    def values(self) -> dict[str, Tensor]:
        """The values by key, complete once a fit has begun. The next fit uses whatever this dict then holds."""
        return self._values

    @values.setter
    def values(self, values: Mapping[str, Tensor]) -> None:
        self._take(values)

    def _take(self, values: Mapping[str, Tensor]) -> None:
        self._values = carrying(values, old_axes=has_old_axes(values, self._values))

    @property
    def state_key(self) -> str:
        return CALLBACK_KEY

    def declarations(self, module: LightningModule) -> Declarations:
        """The model's own declarations and this callback's, which win where the names are the same."""
        own: Any = getattr(module, "configure_hyperparameters", dict)()
        declared = Declarations({**(checked_declarations(own) if own else {}), **(self.hyperparameters or {})})
        if not declared:
            raise DrMADError(
                "No hyperparameters are declared. Pass them to the callback, as in DrMAD({'l2': L2()}), or give the "
                "model DrMADMixin and a configure_hyperparameters method."
            )
        if unknown := sorted({owner_of(key) for key in self.values} - set(declared)):
            raise DrMADError(
                f"Values are given for {unknown}, but only {list(declared)} are declared. Match the names."
            )
        if has_old_axes(self._values):
            declared |= {name: kind.with_old_axes() for name, kind in declared.items()}
        return declared

    def _new_feed(self, fit: Fit, declared: Declarations) -> Feed:
        """The first thing that a fit asks for."""
        return Feed(fit, declared)

    def _new_observer(self, feed: Feed, resumed: dict[str, Any]) -> Observer:
        """Asked for at the first batch."""
        return Observer()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        declared = self.declarations(pl_module)
        declared.expose(pl_module, self.values)
        if stage == "fit":
            if sum(isinstance(callback, Frozen) for callback in callbacks_of(trainer)) > 1:
                raise DrMADError(
                    "A Trainer takes one Online, DrMAD or Frozen callback. Put all the declarations in one."
                )
            refuse_to_train(trainer, pl_module)
            self._remove_patches()
            self._injection = self._to_resume = self._last_saved = None
            self._feed = self._new_feed(Fit(trainer, pl_module), declared)
            on_optimizers(self._feed.fit, refuse_all_but_one_optimizer)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._feed is not None
        feed, declared = self._feed, self.declarations(pl_module)
        declared.expose(pl_module, self.values)  # again, now that the model is on its device
        refuse_unsuitable_optimizer(feed.fit.optimizer, declared)
        resumed = self._take_resumed(feed.fit)
        if self._tuned_from is not None and not resumed:
            check_first_weights(pl_module, self._tuned_from, self.values, load=self._loads_first_weights)
        self._injection = Injection(feed, declared, self.values, partial(self._new_observer, feed), resumed)

    def _take_resumed(self, fit: Fit) -> dict[str, Any]:
        """This rank's part of the checkpoint that the fit resumes from, if any."""
        by_rank, self._to_resume = self._to_resume, None
        if not by_rank:
            return {}
        if len(by_rank) != fit.ranks.size:
            raise DrMADError(f"This checkpoint was written by {len(by_rank)} ranks. Resume with as many.")
        return by_rank[0] | by_rank[fit.ranks.rank]

    def _follow_the_model(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning moves the model to its device after `setup`, and back to the CPU at the end."""
        for key, value in self._values.items():
            self._values[key] = value if value.device == pl_module.device else Layout(pl_module).like_model(value)
        self.declarations(pl_module).expose(pl_module, self._values)

    on_test_start = on_predict_start = _follow_the_model

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._follow_the_model(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._remove_patches()  # before the module's own hook, which may copy or pickle it
        self._follow_the_model(trainer, pl_module)
        # All that a checkpoint written after the fit needs. The rest of the record is let go.
        self._last_saved = _on_host(self._saved())
        self._injection = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._remove_patches()  # the Tuner ends a fit with no other hook
        if stage != "fit":
            self._follow_the_model(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._remove_patches()

    def _remove_patches(self) -> None:
        if self._feed is not None:
            self._feed.fit.patches.close()

    def state_dict(self) -> dict[str, Any]:
        values = {key: value.detach().cpu().clone() for key, value in self.values.items()}
        return CALLBACK_STATE.wrap(
            {"values": values, "old_axes": has_old_axes(self._values), "ranks": self._saved_by_rank()}
        )

    def _saved(self) -> dict[str, Any] | None:
        return self._last_saved if self._injection is None else self._injection.saved()

    def _saved_by_rank(self) -> list[dict[str, Any]]:
        if self._feed is None or (saved := self._saved()) is None:
            return []
        trainer = self._feed.fit.trainer
        if trainer.world_size == 1 or not torch.distributed.is_initialized():
            return [saved]
        if trainer.state.status == "interrupted":  # the other ranks may be gone
            return []
        # Only rank 0 writes the file, and it has the weights already.
        first, *others = self._feed.fit.ranks.gather({k: x for k, x in saved.items() if k not in _SAME_ON_EVERY_RANK})
        return [saved | first, *others]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = CALLBACK_STATE.unwrap(state_dict, "The checkpoint's DrMAD state")
        self._values = carrying(state["values"], old_axes=state["old_axes"])
        self._to_resume = state["ranks"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_feed": None, "_injection": None, "_last_saved": None}


def _on_host(saved: dict[str, Any] | None) -> dict[str, Any] | None:
    weights = {name: part for name, part in (saved or {}).items() if name in _SAME_ON_EVERY_RANK}
    return saved and saved | apply_to_collection(weights, Tensor, Tensor.cpu)


def check_first_weights(
    module: nn.Module, tuned_from: Mapping[str, Tensor], values: Mapping[str, Tensor], *, load: bool
) -> None:
    if load:
        try:
            module.load_state_dict(tuned_from, strict=False)
        except RuntimeError as error:
            raise DrMADError(
                f"The first weights belong to another model. Use the one that was tuned. {error}"
            ) from error
        return
    by_unit = {key.partition("/")[2] for key, value in values.items() if value.numel() > 1}
    for name, parameter in module.named_parameters():
        first = tuned_from.get(name)
        comparable = name in by_unit and first is not None and not nn.parameter.is_lazy(parameter)
        if comparable and first is not None and not torch.equal(parameter.detach().to(first), first):
            warnings.warn(
                f"The values were tuned from other first weights than this model's {name}, and values for hidden units "
                "can then do harm. Pass Frozen(first_weights=True) to start from those, or False to accept these.",
                DrMADWarning,
                stacklevel=1,
            )
            return
