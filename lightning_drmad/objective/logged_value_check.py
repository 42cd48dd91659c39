"""Compares the objective with the value that Lightning itself logs, to catch differences that no one foresaw."""

from __future__ import annotations

import math

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.objective.validation_objective import Objective

_FEW_BATCHES = 4


def warnings_about_the_fit(objective: Objective, value: float, *, validated: bool, thorough: bool) -> list[str]:
    """Warnings if the objective at the end of a fit, `value`, is not what Lightning logs.

    `validated` says that Lightning's last figure is for the present weights. Unless `thorough`, it checks only what
    needs no further pass over the data. It raises if the objective is a returned loss that differs from the value
    logged under the monitored name outside validation.
    """
    validator, fit = objective.validator, objective.validator.sandbox.fit
    logged, comparable = fit.trainer.callback_metrics.get(validator.monitor.name), validated and fit.ranks.size == 1
    comparable &= not validator.watched.by_training_step
    if not objective.source.is_logged and (logged is None or not comparable):
        return warnings_about_a_returned_loss(objective)
    if not thorough and not (comparable and objective.is_whole):
        return []
    if not comparable:  # under DDP, Lightning's last figure is for one rank's padded share
        logged = validator.lightnings_own_figure(objective.source, None)
    if logged is None:
        return []
    messages = _mismatch_warnings(objective, float(logged), value if objective.is_whole else objective.whole_value())
    if messages and not objective.source.is_logged:
        raise DrMADError(_logged_elsewhere_message(objective))
    return messages


def warnings_from_a_few_batches(objective: Objective) -> list[str]:
    """Warnings if the objective differs from what Lightning's own loop logs, on the first few batches.

    A value that needs every batch is compared on all of them, and a returned loss is not compared.
    """
    source = objective.source
    most = source.sample_size and max(source.sample_size, _FEW_BATCHES)
    if not source.is_logged or source.found_in == "output":
        return []
    logged = objective.validator.lightnings_own_figure(source, most)
    return [] if logged is None else _mismatch_warnings(objective, float(logged), objective.whole_value(most))


def warnings_about_a_returned_loss(objective: Objective) -> list[str]:
    """A warning if the objective is a returned loss, although the monitored name is logged outside validation."""
    logged = objective.validator.monitor.name in objective.validator.sandbox.fit.trainer.callback_metrics
    return [_logged_elsewhere_message(objective)] if logged and not objective.source.is_logged else []


def _logged_elsewhere_message(objective: Objective) -> str:
    return (
        f"{objective.validator.monitor.name!r} is logged outside validation, where it has no gradient, and the "
        "mean of the losses that validation_step returns is not known to be that number. Log it from validation_step "
        "or on_validation_epoch_end, or pass monitor='loss' to tune the returned one."
    )


def _mismatch_warnings(objective: Objective, logged: float, found: float | None) -> list[str]:
    tolerance = 0.05 if objective.validator.sandbox.fit.mixed_precision else 1e-3
    if found is None or not math.isfinite(logged) or math.isclose(logged, found, rel_tol=tolerance, abs_tol=1e-6):
        return []
    return [
        f"Lightning logged {objective.validator.monitor.name} = {logged:.6g}, but the hypergradient is that of a value "
        f"of {found:.6g}. Look for state that outlasts a validation, such as a metric that is never reset or a "
        "private random generator; for a name logged twice; or for padded positions that reach the loss."
    ]
