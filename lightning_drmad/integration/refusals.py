"""Set-ups that are known, before training, to give a wrong result."""

from __future__ import annotations

from collections.abc import Callable

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import nn

from lightning_drmad.errors import DrMADError


def refuse_before_setup(trainer: Trainer, module: LightningModule) -> None:
    """What neither tuning nor training with frozen values can work with."""
    strategy = trainer.strategy
    if isinstance(strategy, DeepSpeedStrategy) or not isinstance(strategy, SingleDeviceStrategy | DDPStrategy):
        raise DrMADError(
            f"{type(strategy).__name__} is not supported: every rank needs the whole weights and gradients, which "
            "FSDP, DeepSpeed and model parallelism do not keep. Use strategy='ddp' or a single device."
        )
    if not module.automatic_optimization:
        raise DrMADError(
            "Manual optimization is not supported, and so neither are several optimizers: the update must be "
            "Lightning's own to be reversed. Leave automatic_optimization on and return the loss from training_step."
        )
    if is_param_in_hook_signature(module.training_step, "dataloader_iter", explicit=True):
        raise DrMADError("A training_step that takes dataloader_iter cannot be replayed. Take a batch instead.")
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise DrMADError("16-mixed precision is not supported: its scaler skips steps unseen. Use 'bf16-mixed'.")


def set_up_one_optimizer(set_up: Callable[[Trainer], None], trainer: Trainer) -> None:
    try:
        set_up(trainer)
    except RuntimeError as error:  # Lightning's own advice for this is manual optimization
        if "multiple optimizers" not in str(error):
            raise
    if len(trainer.optimizers) != 1 or type(trainer.optimizers[0]).__name__ == "_MockOptimizer":
        raise DrMADError(
            "Exactly one optimizer is needed; several optimizers, or none, are not supported. Return one from "
            "configure_optimizers, with parameter groups if layers need different settings."
        )
    if isinstance(trainer.optimizers[0], torch.optim.LBFGS):
        raise DrMADError("LBFGS is not supported: its line search cannot be reversed. Use SGD or Adam.")


def refuse_to_record(trainer: Trainer, module: LightningModule) -> None:
    """What can be trained with frozen values, but not differentiated."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, StochasticWeightAveraging | WeightAveraging | ModelPruning):
            raise DrMADError(
                f"{type(callback).__name__} is not supported: weight averaging and pruning change the weights outside "
                "the optimizer. Tune without it, then use it in a final fit with Frozen."
            )
    if any(isinstance(layer, nn.SyncBatchNorm) for layer in module.modules()):
        raise DrMADError("SyncBatchNorm has no second derivative. Use ordinary BatchNorm (sync_batchnorm=False).")
    for name, parameter in module.named_parameters():
        if parameter.requires_grad and parameter.dtype not in (torch.float32, torch.float64):
            raise DrMADError(
                f"{name} is {parameter.dtype}; trained weights must be float32 or float64 to be differentiated. "
                "For half precision, use precision='bf16-mixed'."
            )
    if not trainer.fit_loop.epoch_loop.val_loop._data_source.is_defined():
        raise DrMADError(
            "There is no validation data, and the hypergradient is that of the validation loss. Pass a validation "
            "loader to fit, or define val_dataloader."
        )
    if type(module).validation_step is LightningModule.validation_step and "validation_step" not in vars(module):
        raise DrMADError("The model has no validation_step. Add one that returns or logs the validation loss.")


def refuse_used(trainer: Trainer) -> None:
    if trainer.global_step > 0:
        raise DrMADError(
            "This Trainer has been used: it would train no steps, or carry on with no record of the first weights. "
            "Build a new Trainer for each fit."
        )
