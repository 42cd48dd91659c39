"""Set-ups that are known, before training, to give a wrong result."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import LightningModule, Trainer, is_a, overrides, refuse_unknown_version
from lightning_drmad.adapter.steps import takes
from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter
from lightning_drmad.hyperparameters.exposed import ExampleWeights, Free
from lightning_drmad.hyperparameters.penalties import Penalty
from lightning_drmad.hyperparameters.schedule import LearningRate
from lightning_drmad.hyperparameters.values import of_kind
from lightning_drmad.hyperparameters.weight_maps import WeightMap
from lightning_drmad.record.tape import plain_settings
from lightning_drmad.reverse.method import Reverse
from lightning_drmad.reverse.rules import rule_for
from lightning_drmad.reverse.rules.copies import memory_of, refusal
from lightning_drmad.reverse.rules.general import GeneralRule

_CHANGE_WEIGHTS = ("callbacks.StochasticWeightAveraging", "callbacks.WeightAveraging", "callbacks.ModelPruning")


def refuse_to_train(trainer: Trainer, module: LightningModule) -> None:
    """What neither tuning nor training with frozen values can work with."""
    refuse_unknown_version(trainer)
    strategy = trainer.strategy
    whole = is_a(strategy, "strategies.SingleDeviceStrategy", "strategies.DDPStrategy")
    if not whole or is_a(strategy, "strategies.DeepSpeedStrategy"):
        raise DrMADError(
            f"{type(strategy).__name__} is not supported: every rank needs the whole weights and gradients, which "
            "FSDP, DeepSpeed and model parallelism do not keep. Use strategy='ddp' or a single device."
        )
    if not module.automatic_optimization:
        raise DrMADError(
            "Manual optimization is not supported, and so neither are several optimizers: the update must be "
            "Lightning's own to be reversed. Leave automatic_optimization on and return the loss from training_step."
        )
    if takes(module, "training_step", "dataloader_iter", explicit=True):
        raise DrMADError("A training_step that takes dataloader_iter cannot be replayed. Take a batch instead.")


def refuse_all_but_one_optimizer(optimizers: list[Optimizer]) -> None:
    if len(optimizers) != 1:
        raise DrMADError(
            "Exactly one optimizer is needed; several optimizers, or none, are not supported. Return one from "
            "configure_optimizers, with parameter groups if layers need different settings."
        )


def refuse_line_search(fit: Fit, declared: Mapping[str, Hyperparameter]) -> None:
    rescaled = any(isinstance(kind, WeightMap | LearningRate) for kind in declared.values())
    if rescaled and isinstance(fit.optimizer, torch.optim.LBFGS):
        raise DrMADError("LBFGS is not supported with Scale, Sharing or LearningRate. Use SGD or Adam.")


def refuse_to_differentiate(fit: Fit) -> None:
    """What can be trained with frozen values, but has no hypergradient."""
    for name, parameter in fit.module.named_parameters():
        if parameter.requires_grad and parameter.dtype not in (torch.float32, torch.float64):
            raise DrMADError(
                f"{name} is {parameter.dtype}; trained weights must be float32 or float64 to be differentiated. "
                "For half precision, use precision='bf16-mixed' or '16-mixed'."
            )
    if not fit.has_validation_data():
        raise DrMADError(
            "There is no validation data, and the hypergradient is that of the validation loss. Pass a validation "
            "loader to fit, or define val_dataloader."
        )
    if not overrides(fit.module, "validation_step"):
        raise DrMADError("The model has no validation_step. Add one that returns or logs the validation loss.")


def refuse_to_reverse(fit: Fit, declared: Mapping[str, Hyperparameter], reverse: Reverse) -> None:
    """Training that this method cannot walk back through."""
    for callback in fit.callbacks:
        if is_a(callback, *_CHANGE_WEIGHTS):
            raise DrMADError(
                f"{type(callback).__name__} is not supported: weight averaging and pruning change the weights outside "
                "the optimizer. Use Online, or tune without it and add it to a final fit with Frozen."
            )
    if isinstance(fit.optimizer, torch.optim.LBFGS):
        raise DrMADError("LBFGS is not supported: its line search cannot be reversed. Use Online, or SGD or Adam.")
    rule = rule_for(fit.optimizer)
    if of_kind(declared, LearningRate):
        if not reverse.tunes_learning_rate:
            raise DrMADError(f"LearningRate cannot be tuned by {type(reverse).__name__}. Pass reverse=Exact().")
        if not (rule.proportional_to_rate or isinstance(rule, GeneralRule)):
            raise DrMADError(f"LearningRate needs {type(rule).__name__}.proportional_to_rate. Set it if it holds.")
    for group in fit.optimizer.param_groups:
        if isinstance(rule, GeneralRule):
            memory_of(fit.optimizer, group)
        if not isinstance(group.get("lr"), Real | Tensor):
            raise refusal(fit.optimizer, "it has no learning rate")
        reverse.check(rule, plain_settings(group))


def refuse_to_tune_online(declared: Mapping[str, Hyperparameter]) -> None:
    for name, kind in declared.items():
        if not isinstance(kind, Penalty | Free | ExampleWeights):
            raise DrMADError(
                f"Online cannot tune {name!r}, a {type(kind).__name__}: it acts through the whole course of training. "
                "Online takes L2, L1, Free and ExampleWeights. Use MetaTrainer with DrMAD for this one."
            )


def refuse_used(trainer: Trainer) -> None:
    if trainer.global_step > 0:
        raise DrMADError(
            "This Trainer has been used: it would train no steps, or carry on with no record of the first weights. "
            "Build a new Trainer for each fit."
        )
