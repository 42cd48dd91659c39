"""Scores the weights that a trial has left in the model, although validation expects those of a longer fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from lightning_drmad.adapter.validation import Hooks
from lightning_drmad.base.patches import shadowed
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.objective.validation_data import Sample
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online.average import WeightAverage
from lightning_drmad.online.paired_comparison import Scores, scores_of

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def scores_of_trial(sandbox: LeanSandbox, objective: Objective, parts: Sequence[Sample]) -> Scores:
    with ExitStack() as undo:
        undo.enter_context(_batch_statistics(sandbox.module))
        undo.enter_context(despite_swaps(sandbox, objective))
        return scores_of(objective, parts)


@contextmanager
def despite_swaps(sandbox: LeanSandbox, objective: Objective) -> Iterator[None]:
    """A context in which each validation step has the present weights. The user's own average knows no trial."""
    if not Hooks(sandbox.fit, objective.source.ends).may_swap_weights():
        yield
        return
    parameters, step = sandbox.weights.parameters, sandbox.steps.validation_output
    present = WeightAverage(parameters, 0, others=[parameter.detach() for parameter in parameters])

    def with_present_weights(*arguments: Any) -> Any:
        present.swap()
        try:
            return step(*arguments)
        finally:
            present.swap()

    with shadowed(sandbox.steps, "validation_output", with_present_weights):
        yield


@contextmanager
def _batch_statistics(module: nn.Module) -> Iterator[None]:
    """A context in which validation normalises as training does. Running statistics lag far behind a short trial."""

    def choose(running: dict[str, Tensor | None], layer: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        x = args[0] if args else kwargs["input"]
        has_statistics = x.numel() > x.shape[1]  # a last batch of one row has none
        for name, tensor in running.items():
            setattr(layer, name, None if has_statistics else tensor)

    with ExitStack() as undo:
        for layer in module.modules():
            if isinstance(layer, _BATCH_NORMS) and layer.training:
                running = {name: getattr(layer, name) for name in ("running_mean", "running_var")}
                for name, tensor in running.items():
                    undo.callback(setattr, layer, name, tensor)
                undo.enter_context(layer.register_forward_pre_hook(partial(choose, running), with_kwargs=True))
        yield
