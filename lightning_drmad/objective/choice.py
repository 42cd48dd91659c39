"""Chooses where gradients come from if the monitor has none: from a validation loss, or else from the training loss."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from lightning_drmad.base.errors import DrMADError, NoLoss, is_no_answer
from lightning_drmad.fit.sandbox import Sandbox
from lightning_drmad.objective.averaged_copies import Copies, find_copies
from lightning_drmad.objective.monitor import DEFAULT_MONITOR, RETURNED_LOSS, Goal, direction_needed, sign_of
from lightning_drmad.objective.source import find_source
from lightning_drmad.objective.validator import FirstBatches, Validator, Watched


class Choice(NamedTuple):
    """The values of one fit's validation that tuning reads. If the monitor is a loss, they are all the same."""

    #: What the user judges the model by, exactly as Lightning computes it.
    monitor: Watched
    #: What gradients come from, if anything has one.
    loss: Watched | None
    #: What scores the trials of a learning rate. After so few steps, a metric misleads, so it is a loss if possible.
    trial: Watched

    def describe(self) -> str:
        """A sentence on where gradients come from, or nothing if that is the monitor itself."""
        if self.loss == self.monitor:
            return ""
        if self.loss is None:
            return f"{self.monitor.name!r} has no gradient, and no loss has one, so only the rate can be tuned."
        copies = " and ".join(f"{source} in place of its copy {copy}" for copy, source in self.loss.copies)
        loss = "the loss that validation returns" if self.loss.name == RETURNED_LOSS else repr(self.loss.name)
        loss = "the training loss on validation batches" if self.loss.by_training_step else loss
        loss += f", with {copies}" * bool(copies)
        if self.loss.name == self.monitor.name and not self.loss.by_training_step:
            return f"Trials and gradients use {copies}."
        return f"{self.monitor.name!r} judges the weights, and gradients come from {loss}."


def choose(
    sandbox: Sandbox, goal: Goal, trained: list[Tensor], read: FirstBatches, *, follows_averages: bool
) -> Choice:
    """Try validation until a loss leads to the `trained` weights. It raises if the monitor is missing.

    With `follows_averages`, validation may swap averaged weights in, or read a copy of the model.
    """
    module, ranks = sandbox.module, sandbox.fit.ranks
    copies = find_copies(module, trained)
    copied = {id(p) for copy, _ in copies for p in module.get_submodule(copy).parameters()}
    weights = [p for p in sandbox.weights.parameters if id(p) not in copied]

    def tried(watched: Watched) -> tuple[Watched, Validator]:
        validator = Validator(sandbox, watched, read, accepts_swapped_weights=follows_averages, random=None)
        source = find_source(validator, weights)
        return watched._replace(source=source._replace(has_graph=any(ranks.gather(source.has_graph)))), validator

    def with_gradient(watched: Watched) -> Watched | None:
        try:
            with ranks.together():
                found, _ = tried(watched)
        except Exception as error:  # validation has no such loss, or its batches do not suit the training step
            if is_no_answer(error) or not (watched.by_training_step or isinstance(error, DrMADError | NoLoss)):
                raise
            return None
        return found if found.source and found.source.has_graph else None

    monitor, validator = tried(Watched(goal.monitor, sign_of(goal.mode)))
    if monitor.source and monitor.source.has_graph:
        is_metric = "loss" not in monitor.name.lower() and len(sandbox.fit.optimizers) == 1
        losses = (with_gradient(Watched(name, 1)) for name in _losses_among(validator.monitor.names_seen))
        return Choice(monitor, monitor, next(filter(None, losses), monitor) if is_metric else monitor)
    for candidate in _candidates(monitor, validator.monitor.names_seen, copies):
        if (loss := with_gradient(candidate)) is not None:
            break
    if loss is not None and loss.copies and not follows_averages:
        raise DrMADError(
            f"Validation reads {loss.copies[0][0]}, an averaged copy of {loss.copies[0][1]}. DrMAD cannot reverse how "
            "the copy was made. Use Online, or validate the trained module itself while tuning."
        )
    if not goal.knows_mode and not (loss and loss.name == goal.monitor and not loss.by_training_step):
        raise direction_needed(goal.monitor)
    # With several optimizers, a loss may be one side's of a game.
    by_monitor = loss is None or len(sandbox.fit.optimizers) > 1
    return Choice(monitor, loss, monitor._replace(copies=copies) if by_monitor or loss is None else loss)


def _losses_among(names: set[str]) -> list[str]:
    return sorted((name for name in names if "loss" in str(name).lower()), key=lambda name: (len(name), name))


def _candidates(monitor: Watched, seen: set[str], copies: Copies) -> Iterator[Watched]:
    if copies:
        yield Watched(monitor.name, monitor.sign, copies)
    for name in dict.fromkeys([*_losses_among(seen), RETURNED_LOSS]):
        for each in dict.fromkeys([(), copies]) if name != monitor.name else ():
            yield Watched(name, 1, each)
    yield Watched(DEFAULT_MONITOR, 1, by_training_step=True)
