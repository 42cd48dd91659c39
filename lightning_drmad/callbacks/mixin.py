"""`DrMADMixin`, which lets a model declare its own hyperparameters and read their values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, cast

from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.formats.catalogue import VALUES
from lightning_drmad.kinds.declarations import Declarations, starting_values
from lightning_drmad.kinds.free import Hyper
from lightning_drmad.kinds.kind import Hyperparameter, Layout

_CHECKPOINT_KEY = "drmad_hyper"


class DrMADMixin:
    """A mixin that lets a LightningModule declare its own hyperparameters and read them from `self.hyper`.

    Choose it when the model's own code uses a value, as with `Free`, or to keep the declarations beside the model.
    Put it before `LightningModule` in the bases and define `configure_hyperparameters`. The callbacks then need no
    declarations, and without a callback the model runs with its `Free` values untuned.

    Read `self.hyper[name]` inside the step, because a tensor derived from it earlier carries no derivative. The values
    are saved in Lightning checkpoints but not in the `state_dict`, so call `super()` if you override
    `on_save_checkpoint` or `on_load_checkpoint`.

    Example:
        >>> import torch
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import DrMAD, DrMADMixin, Free
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> class NoisyModel(DrMADMixin, ToyModel):
        ...     def configure_hyperparameters(self):
        ...         return {"noise": Free(torch.tensor(0.1), bounds=(0, None))}
        ...
        ...     def training_step(self, batch, batch_idx):
        ...         x, y = batch
        ...         return super().training_step([x + self.hyper["noise"] * torch.randn_like(x), y], batch_idx)
        >>> drmad = DrMAD()
        >>> trainer = Trainer(max_steps=10, callbacks=[drmad], logger=False, enable_checkpointing=False)
        >>> trainer.fit(NoisyModel(), ToyData())
        >>> list(drmad.hypergradients)
        ['noise']
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if nn.Module in cls.__mro__ and cls.__mro__.index(nn.Module) < cls.__mro__.index(DrMADMixin):
            raise DrMADError(f"DrMADMixin must come first: class {cls.__name__}(DrMADMixin, LightningModule).")

    def configure_hyperparameters(self) -> Mapping[str, Hyperparameter]:
        """Return the hyperparameters to tune, by name, such as `{"l2": L2()}`."""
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
        """Move `hyper` with the model in `.to()` and its relatives, as if the values were buffers."""
        applied: Callable[..., nn.Module] = super()._apply  # type: ignore[misc]
        layout = Layout(applied(*args, **kwargs))
        for name, value in vars(self).get("hyper", {}).items():
            moved = layout.like_model(value)
            if (moved.device, moved.dtype) != (value.device, value.dtype):
                self.hyper[name] = moved
        return self
