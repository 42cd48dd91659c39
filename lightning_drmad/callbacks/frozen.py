"""The `Frozen` callback, which applies fixed hyperparameter values to a fit. The other callbacks build on it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import after_the_modules_save_hook, on_optimizers
from lightning_drmad.adapter.packages import Callback, LightningModule, Trainer
from lightning_drmad.adapter.trainers import callbacks_of
from lightning_drmad.base.errors import DrMADError, DrMADWarning
from lightning_drmad.base.tensors import on_cpu
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.injection import Injection, Observer
from lightning_drmad.fit.refusals import refuse_no_optimizer, refuse_to_train, refuse_unsuitable_optimizers
from lightning_drmad.fit.tuned_settings import own_settings, with_plain_floats
from lightning_drmad.formats.catalogue import CALLBACK_STATE
from lightning_drmad.formats.stored_values import (
    CALLBACK_KEY,
    carrying,
    first_weights_of,
    has_old_axes,
    load_values,
    marked_as_stored,
    marks_of,
)
from lightning_drmad.kinds.declarations import Declarations, checked_declarations, of_other_widths, owner_of
from lightning_drmad.kinds.defaults import defaults_for
from lightning_drmad.kinds.kind import Hyperparameter, Layout

#: Values by key, or the path of a file that `load_values` reads.
GivenValues = Mapping[str, Tensor] | str | os.PathLike | None
# The parts of a saved fit that hold weights. Unlike batches, those are the same on every rank.
_SAME_ON_EVERY_RANK = ("path", "unmapped", "origins", "window", "average", "fallback", "looks")


class Frozen(Callback):
    """A callback that trains with fixed hyperparameter values.

    Choose it to train again with values that were tuned earlier. It tunes nothing and records nothing, so it costs
    only what applying the values costs, needs no validation data, and works with any optimizer.

    Values for hidden units suit the initial weights ("first weights") that they were tuned from, and can do harm with
    others. The values from a `MetaTrainer` carry those weights with them.

    Args:
        hyperparameters: The declarations that the values were tuned with. A `DrMADMixin` model's own are added.
            None are needed for the values of an `Online()` that had none.
        values: Values by key, such as `result.hyperparameters`, or the path of a file that holds them. A declaration
            that has none there uses its `init`. A penalty from a model of another width is off, after a warning.
        first_weights: True starts each fit from the first weights that the values carry. False keeps the model's own
            weights. The default keeps them too, but warns if they differ from the carried ones.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, Frozen, MetaTrainer
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> def new_trainer(*callbacks):
        ...     return Trainer(max_steps=10, callbacks=list(callbacks), logger=False, enable_checkpointing=False)
        >>> result = MetaTrainer(new_trainer, DrMAD({"l2": L2()}), steps=1).fit(ToyModel(), ToyData())
        >>> frozen = Frozen({"l2": L2()}, values=result.hyperparameters, first_weights=True)
        >>> new_trainer(frozen).fit(ToyModel(), ToyData())
    """

    def __init__(
        self,
        hyperparameters: Mapping[str, Hyperparameter] | None = None,
        *,
        values: GivenValues = None,
        first_weights: bool | None = None,
    ) -> None:
        values = _read_if_a_path(values)
        self._tuned_from = None if first_weights is False else first_weights_of(values)
        self._loads_first_weights = bool(first_weights)
        if first_weights and self._tuned_from is None:
            raise DrMADError(
                "These values carry no first weights. Pass a MetaTrainer's result.hyperparameters as it is, or what "
                "load_values reads from its saved copy."
            )
        self.hyperparameters = None if hyperparameters is None else checked_declarations(hyperparameters)
        copies = {key: torch.as_tensor(value).detach().clone() for key, value in (values or {}).items()}
        self._values = carrying(copies, **marks_of(values))
        self._feed: Feed | None = None  # from `setup` on
        self._injection: Injection | None = None  # from `on_fit_start` on
        self._last_saved: dict[str, Any] | None = None
        self._to_resume: list[dict[str, Any]] | None = None
        self._stage: str | None = None  # from `setup` to `teardown`
        self._evaluated: dict[str, Tensor] | None = None  # the values of a checkpoint that is being tested

    @property
    def values(self) -> dict[str, Tensor]:
        """The values by key, complete once a fit has begun. The next fit uses whatever this dict then holds."""
        return self._values

    @values.setter
    def values(self, values: GivenValues) -> None:
        self._replace_values(values)

    def _replace_values(self, given: GivenValues) -> None:
        values = _read_if_a_path(given) or {}
        self._values = carrying(values, **marks_of(values, self._values))

    @property
    def state_key(self) -> str:
        return CALLBACK_KEY

    def declarations(self, module: LightningModule) -> Declarations:
        """The model's declarations merged with this callback's. Where both use a name, the callback's wins."""
        own: Any = getattr(module, "configure_hyperparameters", dict)()
        declared = Declarations({**(checked_declarations(own) if own else {}), **(self.hyperparameters or {})})
        declared = declared or self._default_declarations(module)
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

    def _default_declarations(self, module: LightningModule) -> Declarations:
        """What applies if nothing is declared: whatever `Online()` would tune, and the values are given for."""
        return defaults_for(self.values)

    def _declarations_for_fit(self, fit: Fit) -> Declarations:
        """The declarations, bound to the model once that is complete and its optimizer exists."""
        return self.declarations(fit.module).bound_to(fit.module)

    def _new_feed(self, fit: Fit, declared: Declarations) -> Feed:
        """Build the fit's `Feed`. It is called from `setup`, before anything else is built for the fit."""
        return Feed(fit, declared)

    def _new_observer(self, feed: Feed, declared: Declarations, resumed: dict[str, Any]) -> Observer:
        """Build the fit's `Observer`. It is called at the first batch."""
        return Observer()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stage, self._evaluated = stage, None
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
            on_optimizers(self._feed.fit, refuse_no_optimizer)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._feed is not None
        feed, declared = self._feed, self._declarations_for_fit(self._feed.fit)
        refuse_unsuitable_optimizers(feed.fit.optimizers, declared)
        resumed = self._take_resumed(feed.fit)
        if declared.on_optimizer and not resumed:
            self._values = _for_own_settings(
                self.values, declared, own_settings(feed.fit.optimizers, declared.tuned_settings)
            )
        if not resumed:
            self._fit_values_to(declared, pl_module)
        declared.expose(pl_module, self.values)  # again, now that the model is on its device
        if self._tuned_from is not None and not resumed:
            check_first_weights(pl_module, self._tuned_from, self.values, load=self._loads_first_weights)
        self._injection = Injection(feed, declared, self.values, partial(self._new_observer, feed, declared), resumed)

    def _fit_values_to(self, declared: Declarations, module: LightningModule) -> None:
        """Drop the penalties that were tuned on a model of another width. Its rate and dropout still serve."""
        if misfits := of_other_widths(declared, module, self.values):
            warnings.warn(
                f"The values of {', '.join(map(repr, misfits))} were tuned on parameters of other sizes, so those "
                "penalties start switched off. The other values apply.",
                DrMADWarning,
                stacklevel=1,
            )
            for off in misfits.values():
                self._values.update(off)

    def _take_resumed(self, fit: Fit) -> dict[str, Any]:
        """This rank's part of the checkpoint that the fit resumes from, if any."""
        by_rank, self._to_resume = self._to_resume, None
        if not by_rank:
            return {}
        if len(by_rank) != fit.ranks.size:
            raise DrMADError(f"This checkpoint was written by {len(by_rank)} ranks. Resume with that many devices.")
        return by_rank[0] | by_rank[fit.ranks.rank]

    def _move_values_to_model(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Put the values on the model's device. Lightning moves the model after `setup`, and again at the end."""
        values = self._values if self._evaluated is None else self._evaluated
        for key, value in values.items():
            values[key] = value if value.device == pl_module.device else Layout(pl_module).like_model(value)
        self.declarations(pl_module).expose(pl_module, values)

    on_test_start = on_predict_start = _move_values_to_model

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._move_values_to_model(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._remove_patches()  # before the module's own hook, which may copy or pickle it
        self._move_values_to_model(trainer, pl_module)
        # Keep only what a checkpoint written after the fit needs, and free the rest of the record.
        self._last_saved = _on_host(self._saved())
        self._injection = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._remove_patches()  # the Tuner ends a fit with no other hook
        if stage != "fit":
            self._move_values_to_model(trainer, pl_module)
        self._stage = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._remove_patches()
        self._stage = None

    def _remove_patches(self) -> None:
        if self._feed is not None:
            self._feed.fit.patches.close()

    def state_dict(self) -> dict[str, Any]:
        content = {"values": on_cpu(self.values), "ranks": self._saved_by_rank()}
        return CALLBACK_STATE.wrap(content | marks_of(self._values))

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        after_the_modules_save_hook(pl_module, with_plain_floats)

    def _saved(self) -> dict[str, Any] | None:
        """What this rank needs in a checkpoint to resume the fit, or None if there is nothing to resume."""
        return self._last_saved if self._injection is None else self._injection.saved()

    def _saved_by_rank(self) -> list[dict[str, Any]]:
        """Every rank's `_saved`, gathered for a checkpoint. It is empty if the fit cannot be resumed."""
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
        if self._stage == "fit" and self._injection is not None:  # a range test is putting the fit back as it was
            return
        if self._stage not in ("fit", None) and self._has_results():
            self._evaluated = marked_as_stored(state)
        else:
            self._values, self._to_resume = marked_as_stored(state), state["ranks"]

    def _has_results(self) -> bool:
        """Whether the values are a fit's result, which evaluating a checkpoint must not replace."""
        return False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_feed": None, "_injection": None, "_last_saved": None}


def _read_if_a_path(values: GivenValues) -> Mapping[str, Tensor] | None:
    return load_values(values) if isinstance(values, str | os.PathLike) else values


def _for_own_settings(values: dict[str, Tensor], declared: Declarations, own: dict[str, float]) -> dict[str, Tensor]:
    """`values`, as factors on the optimizer's `own` settings that give the numbers that were tuned.

    So a tuned rate is applied once, even if it has been copied into the config. A factor that never moved stays.
    """
    marks, values = marks_of(values), dict(values)
    for setting, number in own.items():
        before = marks["own_settings"].get(setting)
        base, slash, optimizer = setting.partition("/")
        keys = (name + slash + optimizer for name in declared.multiplying(base))
        moved = [key for key in keys if key in values and values[key].any()]
        if moved and before and number:
            values[moved[0]] = values[moved[0]] + math.log(before / number)
    return carrying(values, old_axes=marks["old_axes"], own_settings=own)


def _on_host(saved: dict[str, Any] | None) -> dict[str, Any] | None:
    """`saved`, with its copies of the weights moved to the CPU."""
    weights = {name: part for name, part in (saved or {}).items() if name in _SAME_ON_EVERY_RANK}
    return saved and saved | apply_to_collection(weights, Tensor, Tensor.cpu)


def check_first_weights(
    module: nn.Module, tuned_from: Mapping[str, Tensor], values: Mapping[str, Tensor], *, load: bool
) -> None:
    """Load the weights that `values` were tuned from if `load` is set, and otherwise warn if the model has others.

    Only parameters with more than one value are compared, since a single value does not depend on the order of units.
    """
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
                f"The values were tuned from other first weights than this model's {name}, so they may do harm. Pass "
                "first_weights=True to Frozen to start from the weights they were tuned from (False hides this).",
                DrMADWarning,
                stacklevel=1,
            )
            return
