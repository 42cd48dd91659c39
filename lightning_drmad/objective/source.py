"""Finds out, once for each fit, where the monitored value comes from."""

from __future__ import annotations

import math
from functools import partial

from torch import Tensor

from lightning_drmad.adapter.validation import EndHooks, Hooks
from lightning_drmad.autodiff.running_statistics import RunningStatistics
from lightning_drmad.errors import DrMADError
from lightning_drmad.objective.epoch import Batches, ObjectiveSource
from lightning_drmad.objective.monitor import Reading
from lightning_drmad.objective.validator import Validator

_RANK = {"logged": 2, "named": 1, "returned": 0}


def find_source(validator: Validator) -> ObjectiveSource:
    """What the steps log comes first, then what the end of the epoch logs, and only then what the steps return."""
    counts = [len(Hooks(validator.sandbox.fit, ends).ending) for ends in EndHooks]
    levels = [ends for ends in EndHooks if not ends or counts[ends] > counts[ends - 1]]
    for ends in levels:
        last = ends == levels[-1]
        # With no end hook, a returned loss settles it. With more hooks to try, a glance will do.
        found, by_output = _look(validator, ends, any_will_do=not counts[ends], most=None if last or ends else 1)
        if found is not None:
            return _completed(validator, found, by_output)
    if by_output is None:
        raise validator.monitor.missing()
    return _completed(validator, by_output, None)


def _look(
    validator: Validator, ends: EndHooks, *, any_will_do: bool, most: int | None
) -> tuple[ObjectiveSource | None, ObjectiveSource | None]:
    """The source by what is logged, and the one by what is returned."""
    firsts: dict[int, tuple[int, Reading]] = {}
    every_loader, any_batch = tuple(range(len(validator.loaders))), False
    with validator.epoch(ObjectiveSource(ends=ends), list) as epoch:
        for loader in every_loader:
            for _, batch in _in_turn(validator, loader, most):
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
        best = max(_RANK[reading.origin] for _, reading in firsts.values())
        loaders = tuple(loader for loader, (_, reading) in firsts.items() if _RANK[reading.origin] == best)
        position, reading = firsts[loaders[0]]
        by_steps = ObjectiveSource("output", EndHooks.PAIRED, False, loaders, position + 1, is_logged=False)
        if reading.origin == "logged":
            gathered = reading.reduction not in ("mean", "sum")
            return ObjectiveSource("steps", ends, gathered, loaders, position + 1 + gathered), None
    if at_end is not None and most is None:
        return ObjectiveSource("end", ends, True, every_loader, 2), by_steps
    if at_end is not None:
        return _look(validator, ends, any_will_do=False, most=None)
    if by_steps is None and most is None and epoch.failure is not None:
        raise DrMADError(
            f"{validator.monitor.missing()} A hook at its end failed: {epoch.failure!r}."
        ) from epoch.failure
    return None, by_steps


def _in_turn(validator: Validator, loader: int, most: int | None) -> Batches:
    """The first batch usually settles it, so the loader's workers start only if it does not."""
    yield from validator.first_batches((loader,), 1)
    if most != 1:
        yield from (each for each in validator.batches([loader], most=most) if each[1].batch_idx)


def _value(validator: Validator, source: ObjectiveSource, *, with_graph: bool) -> Tensor | None:
    statistics = RunningStatistics(validator.sandbox.module) if with_graph else None
    batches = partial(
        validator.first_batches if source.sample_size else validator.batches, source.loaders, most=source.sample_size
    )
    with validator.epoch(source, batches, statistics) as epoch:
        return epoch.total()


def _completed(validator: Validator, source: ObjectiveSource, by_output: ObjectiveSource | None) -> ObjectiveSource:
    if source.gathered:
        try:
            enough = (value := _value(validator, source, with_graph=False)) is not None and bool(value.isfinite())
        except Exception:  # a score may need more than one batch
            enough = False
        source = source if enough else source._replace(sample_size=None)
    try:
        value = _value(validator, source, with_graph=True)
    except (RuntimeError, TypeError) as error:
        source = source._replace(follows=False)
        try:
            value = _value(validator, source, with_graph=True)
        except DrMADError:
            raise
        except (RuntimeError, TypeError):
            value = None
        if (value is None or not value.requires_grad) and by_output is None:
            raise DrMADError(
                f"Validation fails when it is run with a graph ({error!r}). Pass that operation plain numbers, from "
                ".item(), or move it to a hook at the end of the epoch, after the monitored value is logged."
            ) from error
    if value is not None and value.requires_grad:
        return source
    if by_output is not None and (same := _same_as_logged(validator, source, by_output)):
        return _completed(validator, same, None)
    raise validator.monitor.no_graph()


def _same_as_logged(
    validator: Validator, logged: ObjectiveSource, by_output: ObjectiveSource
) -> ObjectiveSource | None:
    """The end of the epoch may log, with no graph, the mean of the losses that the steps return."""
    expected = _value(validator, logged._replace(sample_size=None), with_graph=False)
    for weighs in (True, False):
        candidate = by_output._replace(ends=logged.ends, weighs_batches=weighs, is_logged=True)
        found = _value(validator, candidate._replace(sample_size=None), with_graph=False)
        if expected is not None and found is not None and math.isclose(expected, found, rel_tol=1e-5):
            return candidate
    return None
