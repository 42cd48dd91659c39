"""Fingerprints, which show whether two fits differ in anything but the hyperparameter values.

A fingerprint holds a fit's settings, checksums of its first batches and its first loss. The outer loop compares them
between steps 0 and 1, and when it resumes from a saved state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.interception import around_training_step
from lightning_drmad.adapter.steps import loss_in
from lightning_drmad.base.serialisation import plain_settings
from lightning_drmad.callbacks.plan import Task
from lightning_drmad.fit.feed import Feed
from lightning_drmad.fit.injection import Observer
from lightning_drmad.fit.loaders import Draws, generators_of, is_indexed
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.objective.monitor import Goal
from lightning_drmad.objective.validation_data import NONE_HELD_OUT, validation_batches, validation_loaders

_MOST_BATCHES = 200
_ROUNDING, _LOSS_ROUNDING = 1e-5, 5e-3  # relative tolerances, since another machine may resume the run

#: "settings", "ranks", checksums of the "training" and "validation" batches, the first "loss", and the count of
#: validation "examples".
Fingerprint = dict[str, Any]


class FirstEpoch(Task):
    """The task of training only until the fingerprint is complete."""

    def new_observer(self, feed: Feed, declared: Declarations, goal: Goal, resumed: dict[str, Any]) -> Observer:
        return _StopAfterFingerprint(feed.fit)


class _StopAfterFingerprint(Observer):
    """Stops the fit after its first epoch, or sooner if the fingerprint has all the batches that it takes."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def before_loss(self, batch: Any, draws: Draws | None, opens_window: bool) -> None:
        self._fit.trainer.should_stop |= self._fit.trainer.current_epoch > 0 or self._fit.batch_index >= _MOST_BATCHES


def take_fingerprint(fit: Fit) -> Fingerprint:
    """Start taking the fingerprint of `fit`. The returned dict is filled in as the first epoch runs."""
    found: Fingerprint = {"settings": {}, "ranks": fit.ranks.size, "training": [], "validation": [], "loss": None}

    def watch(step: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        if not found["training"]:
            found["settings"], found["validation"] = _settings(fit), _validation_checksums(fit)
            found["examples"] = _validation_examples(fit)
        elif fit.trainer.current_epoch > 0 or len(found["training"]) == _MOST_BATCHES:
            return step(batch, *rest)
        found["training"].append(_checksum(batch))
        comparable = len(found["training"]) == 1 and not any(map(nn.parameter.is_lazy, fit.module.parameters()))
        output = step(batch, *rest)
        if comparable and (loss := loss_in(output)) is not None:
            found["loss"] = float(loss.detach())
        return output

    around_training_step(fit, watch)
    return found


def _settings(fit: Fit) -> dict[str, str]:
    """The settings of the optimizer, the schedulers, the model's `hparams` and the Trainer, as text by name."""
    trainer = fit.trainer
    found: dict[str, Any] = {"optimizer": ", ".join(type(optimizer).__name__ for optimizer in fit.optimizers)}
    for number, group in enumerate(group for optimizer in fit.optimizers for group in optimizer.param_groups):
        found |= {f"{name} of group {number}": x for name, x in _numbers(plain_settings(group)).items()}
    found["schedulers"] = [type(config.scheduler).__name__ for config in trainer.lr_scheduler_configs]
    found[f"batches in an epoch on {fit.ranks.size} devices"] = trainer.num_training_batches
    for config in trainer.lr_scheduler_configs:
        name = type(config.scheduler).__name__
        found |= {f"{key} of {name}": x for key, x in _numbers(vars(config.scheduler)).items()} | {
            name: config.interval
        }
    found |= {f"hparams.{name}": x for name, x in _numbers(fit.module.hparams).items()}
    options = "accumulate_grad_batches", "gradient_clip_val", "precision", "limit_train_batches", "limit_val_batches"
    return {name: str(x) for name, x in (found | {option: getattr(trainer, option) for option in options}).items()}


def _numbers(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The public settings that are numbers or tuples of them. Text is left out, as it may name a run's own folder."""
    return {
        name: x
        for name, x in settings.items()
        if not str(name).startswith("_")
        and all(type(n) in (bool, int, float) for n in (x if type(x) is tuple else [x]))
    }


def _validation_checksums(fit: Fit) -> list[list[float]]:
    with preserved_randomness(fit.device):
        loaders = validation_loaders(fit)
    with preserved_randomness(fit.device, generators_of(loaders)):
        each = (validation_batches(x, fit.trainer.limit_val_batches, NONE_HELD_OUT, fit.ranks) for x in loaders)
        return [_checksum(batch.content) for batches in each for batch in islice(batches, _MOST_BATCHES)]


def _validation_examples(fit: Fit) -> int | None:
    """The number of validation examples, or None if a loader does not read its dataset by index."""
    with preserved_randomness(fit.device):
        loaders = validation_loaders(fit)
    return sum(len(loader.dataset) for loader in loaders) if all(map(is_indexed, loaders)) else None


def _checksum(batch: Any) -> list[float]:
    """Two numbers for each tensor: the sum of its absolute entries, and a sum that depends on their order."""
    sums: list[Tensor] = []

    def add(tensor: Tensor) -> None:
        if tensor.layout == torch.strided and not tensor.is_nested and not tensor.is_complex():
            entries = tensor.detach().reshape(-1).float().nan_to_num(0, 0, 0)
            weights = torch.linspace(1, 2, len(entries), device=entries.device, dtype=entries.dtype)
            sums.append(torch.stack([entries.abs().sum(), entries @ weights]).cpu())

    apply_to_collection(batch, Tensor, add, allow_frozen=True)
    return torch.cat(sums).tolist() if sums else []


def _same_batch(first: list[float], second: list[float]) -> bool:
    """Whether two checksums agree up to rounding, which is measured against each tensor's absolute sum."""
    sizes = (size for size in first[::2] for _ in range(2))
    return len(first) == len(second) and all(abs(a - b) <= _ROUNDING * s for a, b, s in zip(first, second, sizes))


def differences(first: Mapping[str, str], second: Mapping[str, str], most: int = 3) -> str:
    """Describe, for a message, up to `most` settings that differ. The text is empty if none does."""
    names = [name for name in {**first, **second} if first.get(name) != second.get(name)]
    listed = [f"{name}: {first.get(name, 'absent')} against {second.get(name, 'absent')}" for name in names[:most]]
    return "; ".join(listed) + (f"; and {len(names) - most} more" if len(names) > most else "")


def mismatch(first: Fingerprint, second: Fingerprint, *, data: bool, loss: bool) -> str:
    """Describe the first difference between two fingerprints. The text is empty if they agree.

    The settings are always compared. The batches are compared if `data` is set and the numbers of ranks are equal, and
    then the first training loss too if `loss` is set.
    """
    # Settings that only one has may come from another version of torch.
    shared = [name for name in first["settings"] if name in second["settings"]]
    ours, theirs = ({name: each["settings"][name] for name in shared} for each in (first, second))
    if changes := differences(ours, theirs):
        return changes
    if first["ranks"] != second["ranks"] or not data:
        return ""
    for part in ("training", "validation"):
        if not all(_same_batch(*pair) for pair in zip(first[part], second[part])):
            return f"the {part} batches differ"
    if len(first["validation"]) != len(second["validation"]):
        return "the amount of validation data differs"
    losses = first["loss"], second["loss"]
    if loss and None not in losses and not math.isclose(*losses, rel_tol=_LOSS_ROUNDING):
        return "the first training loss is {:.6g} against {:.6g}".format(*losses)
    return ""
