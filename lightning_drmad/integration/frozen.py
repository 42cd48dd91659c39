"""The callback that applies hyperparameter values and does nothing more."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.hyperparameters.values import checked_declarations, owner_of
from lightning_drmad.integration.idle_hooks import skip_idle_hooks
from lightning_drmad.integration.injection import Injection, expose
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.randomness import RandomState
from lightning_drmad.integration.refusals import refuse_before_setup, set_up_one_optimizer
from lightning_drmad.integration.trainers import ranks_of
from lightning_drmad.storage import CALLBACK_KEY, CALLBACK_STATE


class Frozen(Callback):
    """Trains with fixed hyperparameter values: no recording, no reverse pass, and no need for validation data.

    Args:
        hyperparameters: The declarations the values were tuned with. A `DrMADMixin` model's own are added.
        values: Values by key, such as `result.hyperparameters` or `load_values(path)`. A declaration that has none
            there starts from its `init`.
    """

    def __init__(
        self, hyperparameters: Mapping[str, Hyperparameter] | None = None, *, values: Mapping[str, Tensor] | None = None
    ) -> None:
        self.hyperparameters = None if hyperparameters is None else checked_declarations(hyperparameters)
        self._values = {key: torch.as_tensor(value).detach().clone() for key, value in (values or {}).items()}
        self._fit: Injection | None = None
        self._random_at_fit_start: RandomState | None = None
        self._to_resume: list[dict[str, Any]] | None = None

    @property
    def values(self) -> dict[str, Tensor]:
        """The values by key, complete once a fit has begun. The next fit uses whatever this dict then holds."""
        return self._values

    @values.setter
    def values(self, values: Mapping[str, Tensor]) -> None:
        self._values = dict(values)

    @property
    def state_key(self) -> str:
        return CALLBACK_KEY

    def declarations(self, module: LightningModule) -> dict[str, Hyperparameter]:
        """The model's own declarations and this callback's, which win where the names are the same."""
        own: Any = getattr(module, "configure_hyperparameters", dict)()
        declared = {**(checked_declarations(own) if own else {}), **(self.hyperparameters or {})}
        if not declared:
            raise DrMADError(
                "No hyperparameters are declared. Pass them to the callback, as in DrMAD({'l2': L2()}), or give the "
                "model DrMADMixin and a configure_hyperparameters method."
            )
        if unknown := sorted({owner_of(key) for key in self.values} - set(declared)):
            raise DrMADError(
                f"Values are given for {unknown}, but only {list(declared)} are declared. Match the names."
            )
        return declared

    def _new_fit(self, trainer: Trainer, module: LightningModule, declared: dict[str, Hyperparameter]) -> Injection:
        return Injection(trainer, module, declared, self.values)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        declared = self.declarations(pl_module)
        expose(pl_module, declared, self.values)
        if stage == "fit":
            if sum(isinstance(callback, Frozen) for callback in trainer.callbacks) > 1:  # type: ignore[attr-defined]
                raise DrMADError("A Trainer takes one DrMAD or Frozen callback. Put all the declarations in one.")
            refuse_before_setup(trainer, pl_module)
            self._to_resume = None
            if self._fit is not None:
                self._fit.release()
            self._fit = self._new_fit(trainer, pl_module, declared)
            checked = partial(set_up_one_optimizer, trainer.strategy.setup_optimizers)
            self._fit.patches.enter_context(shadowed(trainer.strategy, "setup_optimizers", checked))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._fit is not None
        expose(pl_module, self.declarations(pl_module), self.values)  # again, now that the model is on its device
        self._fit.install()
        skip_idle_hooks(trainer, pl_module, self, self._fit.patches)
        if self._random_at_fit_start is not None:
            self._random_at_fit_start.restore(trainer.strategy.root_device)
        if self._to_resume:
            if len(self._to_resume) != trainer.world_size:
                raise DrMADError(f"This checkpoint was written by {len(self._to_resume)} ranks. Resume with as many.")
            mine = self._to_resume[0] | self._to_resume[trainer.global_rank]
            device = trainer.strategy.root_device
            on_device = {name: mine[name] for name in ("path", "unmapped") if name in mine}
            self._fit.resume(mine | apply_to_collection(on_device, Tensor, lambda tensor: tensor.to(device)))
            self._to_resume = None

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._remove_patches()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._remove_patches()  # the Tuner ends a fit with no other hook

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._remove_patches()

    def _remove_patches(self) -> None:
        if self._fit is not None:
            self._fit.patches.close()

    def state_dict(self) -> dict[str, Any]:
        values = {key: value.detach().cpu().clone() for key, value in self.values.items()}
        return CALLBACK_STATE.wrap({"values": values, "ranks": self._saved_by_rank()})

    def _saved_by_rank(self) -> list[dict[str, Any]]:
        if self._fit is None:
            return []
        trainer, saved = self._fit.trainer, self._fit.saved()
        if trainer.world_size == 1 or not torch.distributed.is_initialized():
            return [saved]
        if trainer.state.status == "interrupted":  # the other ranks may be gone
            return []
        if trainer.global_rank > 0:  # the weights are the same on every rank, but the batches are not
            saved = {name: part for name, part in saved.items() if name not in ("path", "unmapped")}
        return ranks_of(trainer).gather(saved)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = CALLBACK_STATE.unwrap(state_dict, "The checkpoint's DrMAD state")
        self._values.clear()
        self._values.update(state["values"])
        self._to_resume = state["ranks"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None}
