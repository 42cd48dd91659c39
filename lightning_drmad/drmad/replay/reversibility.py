"""Refuses, before the first step, training that cannot be reversed."""

from __future__ import annotations

import math
from collections.abc import Container
from numbers import Real

import torch
from torch import Tensor

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.packages import Trainer, is_a
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.serialisation import plain_settings
from lightning_drmad.drmad.reverse.method import Reverse
from lightning_drmad.drmad.reverse.optimizer_copy import memory_of, refusal
from lightning_drmad.drmad.reverse.rules.general import GeneralRule
from lightning_drmad.drmad.reverse.rules.registry import rule_for
from lightning_drmad.kinds.declarations import Declarations

_CHANGE_WEIGHTS = ("callbacks.StochasticWeightAveraging", "callbacks.WeightAveraging", "callbacks.ModelPruning")


def refuse_used(trainer: Trainer) -> None:
    """Raise if the Trainer has already taken steps."""
    if trainer.global_step > 0:
        raise DrMADError(
            "This Trainer has been used: it would train no steps, or carry on with no record of the first weights. "
            "Build a new Trainer for each fit."
        )


def refuse_to_reverse(fit: Fit, declared: Declarations, reverse: Reverse, held: Container[str]) -> None:
    """Raise if `reverse` cannot differentiate a fit with these callbacks, this optimizer and these declarations.

    The declarations named in `held` need no hypergradient.
    """
    if fit.optimizers[1:]:
        raise DrMADError(
            "DrMAD cannot reverse a fit with several optimizers. Online tunes those, within one fit or over a few: "
            "MetaTrainer(new_trainer, Online(), fits=5)."
        )
    if not fit.module.automatic_optimization:
        raise DrMADError(
            "Manual optimization is not supported by DrMAD, which must replay each update of the weights. Use Online, "
            "or leave automatic_optimization on and return the loss from training_step."
        )
    for callback in fit.callbacks:
        if is_a(callback, *_CHANGE_WEIGHTS):
            raise DrMADError(
                f"{type(callback).__name__} is not supported: weight averaging and pruning change the weights outside "
                "the optimizer. Use Online, or tune without it and add it to a final fit with Frozen."
            )
    if isinstance(fit.optimizer, torch.optim.LBFGS):
        raise DrMADError("LBFGS is not supported: its line search cannot be reversed. Use Online, or SGD or Adam.")
    rule = rule_for(fit.optimizer, declared.tuned_settings)
    for each in (each for name, each in declared.on_optimizer.items() if name not in held):
        kind = type(each).__name__
        if not reverse.differentiates(each.setting):
            raise DrMADError(f"{kind} cannot be tuned by {type(reverse).__name__}. Pass reverse=Exact().")
        if each.setting != "lr":
            continue
        if not 0 < fit.planned_steps() < math.inf:
            raise DrMADError(f"{kind} spreads its knots over the planned steps. Set the Trainer's max_steps.")
        if not (rule.proportional_to_rate or isinstance(rule, GeneralRule)):
            raise DrMADError(f"{kind} needs {type(rule).__name__}.proportional_to_rate. Set it if steps scale with lr.")
    for group in fit.optimizer.param_groups:
        if isinstance(rule, GeneralRule):
            memory_of(fit.optimizer, group)
        if not isinstance(group.get("lr"), Real | Tensor):
            raise refusal(fit.optimizer, "it has no learning rate")
        reverse.check(rule, plain_settings(group))
