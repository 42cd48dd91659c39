"""Checks that raise `DrMADError` for set-ups that are known, before training, to give a wrong result."""

from __future__ import annotations

import torch
from torch.optim import Optimizer

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import LightningModule, Trainer, is_a, overrides, refuse_unknown_version
from lightning_drmad.adapter.steps import takes
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.declarations import Declarations

_CAST_THEM = (
    "Frozen weights may stay as they are. Cast the trained ones before the fit: "
    "`for p in model.parameters(): p.data = p.data.float() if p.requires_grad else p.data`."
)


def refuse_to_train(trainer: Trainer, module: LightningModule) -> None:
    """Refuses a Trainer or model that neither tuning nor training with frozen values can work with."""
    refuse_unknown_version(trainer)
    strategy = trainer.strategy
    whole = is_a(strategy, "strategies.SingleDeviceStrategy", "strategies.DDPStrategy")
    if not whole or is_a(strategy, "strategies.DeepSpeedStrategy"):
        raise DrMADError(
            f"{type(strategy).__name__} is not supported: every rank needs the whole weights and gradients, which "
            "FSDP, DeepSpeed and model parallelism do not keep. Use strategy='ddp' or a single device."
        )
    if takes(module, "training_step", "dataloader_iter", explicit=True):
        raise DrMADError("A training_step that takes dataloader_iter is not supported. Make it take a batch instead.")


def refuse_no_optimizer(optimizers: list[Optimizer]) -> None:
    if not optimizers:
        raise DrMADError("The model has no optimizer, so nothing trains. Return one from configure_optimizers.")


def refuse_unsuitable_optimizers(optimizers: list[Optimizer], declared: Declarations) -> None:
    for name in declared.weight_maps if optimizers[1:] else ():
        raise DrMADError(
            f"{name!r}, a {type(declared[name]).__name__}, needs a single optimizer. Use parameter groups."
        )
    for optimizer in optimizers:
        _refuse_unsuitable(optimizer, declared)


def _refuse_unsuitable(optimizer: Optimizer, declared: Declarations) -> None:
    """Refuses declarations that cannot act on this optimizer."""
    if isinstance(optimizer, torch.optim.LBFGS):
        for name in (*declared.weight_maps, *declared.on_optimizer):
            raise DrMADError(
                f"LBFGS is not supported with {name!r}, a {type(declared[name]).__name__}. Use SGD or Adam."
            )
    for name, kind in declared.on_optimizer.items():
        if any(kind.setting not in group for group in optimizer.param_groups):
            raise DrMADError(
                f"{name!r} tunes the optimizer's {kind.setting}, but {type(optimizer).__name__} has no such setting. "
                "Remove its declaration."
            )


def refuse_to_differentiate(fit: Fit) -> None:
    """Refuses a fit that could be trained with frozen values, but has no hypergradient."""
    for name, parameter in fit.module.named_parameters():
        if parameter.requires_grad and parameter.dtype not in (torch.float32, torch.float64):
            raise DrMADError(
                f"{name} is {parameter.dtype}; trained weights must be float32 or float64 to be differentiated. "
                + (
                    _CAST_THEM
                    if fit.mixed_precision
                    else "For half precision, use precision='bf16-mixed' or '16-mixed'."
                )
            )
    if fit.ranks_drift_apart():
        raise DrMADError(
            "Under post-local SGD the ranks hold different weights, so they have no common hypergradient. Remove "
            "model_averaging_period and the post-local hook from the strategy while tuning."
        )
    if not fit.has_validation_data():
        raise DrMADError(
            "There is no validation data, and the hypergradient is that of the validation loss. Pass a validation "
            "loader to fit, or keep some training examples back with Online(held_out=0.1)."
        )
    if not overrides(fit.module, "validation_step"):
        raise DrMADError("The model has no validation_step. Add one that returns or logs the validation loss.")
