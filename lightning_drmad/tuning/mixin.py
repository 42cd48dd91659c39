"""Lets a model declare its own hyperparameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, cast

from torch import Tensor, nn

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.declarations import Declarations, starting_values
from lightning_drmad.hyperparameters.free import Hyper
from lightning_drmad.hyperparameters.kind import Hyperparameter, Layout
from lightning_drmad.storage import VALUES

_CHECKPOINT_KEY = "drmad_hyper"


class DrMADMixin:
    """Put it before `LightningModule` in the bases and define `configure_hyperparameters`.

    `DrMAD()` then needs no arguments. Nothing is added to the model's `state_dict`.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if nn.Module in cls.__mro__ and cls.__mro__.index(nn.Module) < cls.__mro__.index(DrMADMixin):
            raise DrMADError(f"DrMADMixin must come first: class {cls.__name__}(DrMADMixin, LightningModule).")

    def configure_hyperparameters(self) -> Mapping[str, Hyperparameter]:
        """What to tune, by name."""
        return {}

    @cached_property
    def hyper(self) -> dict[str, Tensor]:
        """The `Free` values by name, as ordinary tensors; in `training_step`, the batch's `ExampleWeights` too."""
        declared = Declarations(self.configure_hyperparameters())
        return Hyper(starting_values(declared.in_hyper, Layout(cast(nn.Module, self)), {}))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        values = {name: value.detach().cpu() for name, value in self.hyper.items()}
        checkpoint[_CHECKPOINT_KEY] = VALUES.wrap({"values": values})
        super().on_save_checkpoint(checkpoint)  # type: ignore[misc]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _CHECKPOINT_KEY in checkpoint:
            values = VALUES.unwrap(checkpoint[_CHECKPOINT_KEY], "The checkpoint")["values"]
            self.hyper = Hyper({name: Layout(cast(nn.Module, self)).like_model(v) for name, v in values.items()})
        super().on_load_checkpoint(checkpoint)  # type: ignore[misc]

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        """Follow `.to()`, as buffers would."""
        applied: Callable[..., nn.Module] = super()._apply  # type: ignore[misc]
        layout = Layout(applied(*args, **kwargs))
        for name, value in vars(self).get("hyper", {}).items():
            moved = layout.like_model(value)
            if (moved.device, moved.dtype) != (value.device, value.dtype):
                self.hyper[name] = moved
        return self
