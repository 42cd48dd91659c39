"""Finds out, once for each fit, where the monitored value comes from."""

from __future__ import annotations

import math
from functools import partial

from torch import Tensor

from lightning_drmad.adapter.validation import EndHooks, Hooks
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.autodiff.stop_gradient import leads_to
from lightning_drmad.base.errors import DrMADError, is_no_answer
from lightning_drmad.fit.randomness import preserved_randomness
from lightning_drmad.objective.epoch import Batches, ObjectiveSource
from lightning_drmad.objective.monitor import Reading
from lightning_drmad.objective.shards import refuse_unknown_shards
from lightning_drmad.objective.validation_data import with_new_workers
from lightning_drmad.objective.validator import Validator

_PRIORITY = {"logged": 2, "named": 1, "returned": 0}


def find_source(validator: Validator, weights: list[Tensor]) -> ObjectiveSource:
    """Run validation on trial to find the monitored value and any graph to `weights`. It raises if it is missing.

    What the steps log is preferred, then what the end of the epoch logs, and only then what the steps return. End hooks
    may have side effects, so more of them are run only while nothing logged has been found.
    """
    counts = [len(Hooks(validator.sandbox.fit, ends).ending) for ends in EndHooks]
    hook_sets = [ends for ends in EndHooks if not ends or counts[ends] > counts[ends - 1]]
    for ends in hook_sets:
        last = ends == hook_sets[-1]
        # With no end hook, a returned loss settles it. The first of several trials reads one batch.
        found, by_output = _trial_epoch(validator, ends, any_will_do=not counts[ends], most=None if last or ends else 1)
        if found is not None:
            return _verified(validator, found, by_output, weights)
    if by_output is None:
        raise validator.monitor.missing()
    return _verified(validator, by_output, None, weights)


def _trial_epoch(
    validator: Validator, ends: EndHooks, *, any_will_do: bool, most: int | None
) -> tuple[ObjectiveSource | None, ObjectiveSource | None]:
    """Run one trial epoch. Return the source of the logged value and that of the returned one; either may be None.

    It reads at `most` so many batches of each loader, and stops at the first that logs the value. With `any_will_do`,
    it also stops at one that returns a value.
    """
    firsts: dict[int, tuple[int, Reading]] = {}
    every_loader, any_batch = tuple(range(len(validator.loaders))), False
    with validator.epoch(ObjectiveSource(ends=ends), list) as epoch:
        for loader in every_loader:
            for _, batch in _trial_batches(validator, loader, most):
                any_batch, reading = True, epoch.step(loader, batch)
                if reading is not None and (loader not in firsts or reading.origin == "logged"):
                    firsts[loader] = batch.batch_idx, reading
                if reading is not None and (any_will_do or reading.origin == "logged"):
                    break
        at_end = epoch.end(with_graph=False)
    if not any_batch:
        raise DrMADError("There is no validation data: the loader gave no batch. Pass one that does.")
    by_steps = None
    if firsts:  # where any loader names the value, one that only returns a loss is other data, perhaps the test set
        best = max(_PRIORITY[reading.origin] for _, reading in firsts.values())
        loaders = tuple(loader for loader, (_, reading) in firsts.items() if _PRIORITY[reading.origin] == best)
        position, reading = firsts[loaders[0]]
        by_steps = ObjectiveSource("output", EndHooks.PAIRED, False, loaders, position + 1, is_logged=False)
        if reading.origin == "logged":
            gathered = reading.reduction not in ("mean", "sum")
            return ObjectiveSource("steps", ends, gathered, loaders, position + 1 + gathered), None
    if at_end is not None and most is None:
        return ObjectiveSource("end", ends, True, every_loader, 2), by_steps
    if at_end is not None:
        return _trial_epoch(validator, ends, any_will_do=False, most=None)
    if by_steps is None and most is None and epoch.failure is not None:
        raise DrMADError(
            f"{validator.monitor.missing()} A hook at the end of validation failed: {epoch.failure!r}."
        ) from epoch.failure
    return None, by_steps


def _trial_batches(validator: Validator, loader: int, most: int | None) -> Batches:
    """One loader's batches, the first from the cache. That one is usually enough, and then no more workers start."""
    yield from validator.first_batches((loader,), 1)
    if most != 1:
        yield from (each for each in validator.batches([loader], most=most) if each[1].batch_idx)


def _value(validator: Validator, source: ObjectiveSource, *, with_graph: bool) -> Tensor | None:
    """The monitored value that this source gives on its `sample_size` batches."""
    statistics = RunningStatistics(validator.sandbox.module) if with_graph else None
    batches = partial(
        validator.first_batches if source.sample_size else validator.batches, source.loaders, most=source.sample_size
    )
    with validator.epoch(source, batches, statistics) as epoch:
        return epoch.total()


def _verified(
    validator: Validator, source: ObjectiveSource, by_output: ObjectiveSource | None, weights: list[Tensor]
) -> ObjectiveSource:
    """Settle a source's `sample_size`, `follows` and `has_graph` by trying it.

    If it has no graph, `by_output`, the source of the returned loss, takes its place, provided that it gives the same
    number.
    """
    if source.gathered:
        fit = validator.sandbox.fit
        for number in source.loaders:
            with preserved_randomness(fit.device, validator.generators()):
                refuse_unknown_shards(with_new_workers(validator.loaders[number]), fit.ranks, validator.monitor.name)
        try:
            enough = (value := _value(validator, source, with_graph=False)) is not None and bool(value.isfinite())
        except Exception as error:  # a score may need more than one batch
            if is_no_answer(error):
                raise
            enough = False
        source = source if enough else source._replace(sample_size=None)
    try:
        value = _value(validator, source, with_graph=True)
    except (RuntimeError, TypeError):
        source = source._replace(follows=False)
        try:
            value = _value(validator, source, with_graph=True)
        except (RuntimeError, TypeError) as error:  # it can be run only without a graph
            if isinstance(error, DrMADError) or is_no_answer(error):
                raise
            value = None
    if value is not None and leads_to(value, weights):
        return source
    if by_output is not None and (same := _same_as_logged(validator, source, by_output)):
        return _verified(validator, same, None, weights)
    return source._replace(has_graph=False)


def _same_as_logged(
    validator: Validator, logged: ObjectiveSource, by_output: ObjectiveSource
) -> ObjectiveSource | None:
    """A version of `by_output` that gives the logged value over all the batches; None if there is none.

    The end of the epoch often logs, with no graph, the plain or weighted mean of the losses that the steps return.
    """
    expected = _value(validator, logged._replace(sample_size=None), with_graph=False)
    for weighs in (True, False):
        candidate = by_output._replace(ends=logged.ends, weighs_batches=weighs, is_logged=True)
        found = _value(validator, candidate._replace(sample_size=None), with_graph=False)
        if (
            expected is not None
            and found is not None
            and math.isclose(expected, found, rel_tol=validator.tolerance(1e-5))
        ):
            return candidate
    return None
