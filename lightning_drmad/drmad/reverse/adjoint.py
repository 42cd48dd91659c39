"""The one loop that carries the objective's derivative from the last step back to the hyperparameters.

For a step `w' = update(w, clip(g(w, θ)))` and `a = ∂objective/∂w'`, with `v = ∂objective/∂g`:

    a ← (∂update/∂w)ᵀ a + (∂g/∂w)ᵀ v        ∂objective/∂θ ← ∂objective/∂θ + (∂g/∂θ)ᵀ v
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_drmad.autodiff.derivatives import (
    ObjectiveGradient,
    Products,
    naming_autograd_failures,
    paired,
    products_of,
    writable,
)
from lightning_drmad.base.errors import DivergenceError, DrMADError
from lightning_drmad.base.freed_memory import release_freed_memory
from lightning_drmad.base.tensors import SMALL, accumulate, bytes_of, dots, zeros_for_none
from lightning_drmad.drmad.reverse.diagnostics import Diagnostics, GrowthMonitor, LossAudit
from lightning_drmad.drmad.reverse.method import Adjoint, Point, ReversePass
from lightning_drmad.drmad.reverse.run import Run
from lightning_drmad.drmad.reverse.step_gradients import batch_graph, step_gradient
from lightning_drmad.hypergrad.differences import by_differences
from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.kinds.effects import Accumulators

_AUDIT_INTERVAL = 128  # points between comparisons of the losses, each of which waits for the device


@torch.no_grad()
def run_reverse(
    reverse_pass: ReversePass, final_weights: list[Tensor], objective: ObjectiveGradient
) -> tuple[dict[str, Tensor], Diagnostics]:
    """Walk `reverse_pass` and any passes that follow it, and return the hypergradients and diagnostics.

    It overwrites the tensors of `objective`, and leaves the model at the weights of the last point visited.
    """
    run, effects = reverse_pass.run, reverse_pass.run.effects
    sums = effects.new_sums(run.parameters)
    by_weights = effects.pull_back_weights(
        objective.by_parameters, run.placed(final_weights) if effects.maps else [], sums
    )
    for name, derivative in objective.by_values.items():
        sums.values[name] += derivative
    objective.statistics.validating = False
    adjoint = Adjoint(by_weights, sums, objective.statistics, set(objective.by_values))
    audit, growth, count = LossAudit(run), GrowthMonitor(run, by_weights), 0
    fragments_heap = by_weights[0].is_cpu and bytes_of(by_weights) > SMALL

    current: ReversePass | None = reverse_pass
    while current is not None:
        with naming_autograd_failures(), run.replay.reading_ahead(*current.batch_order()):
            for point in current.points():
                count += 1
                if fragments_heap:
                    release_freed_memory()
                losses = _step_back(current, point, adjoint)
                growth.note()
                if point.on_path and not run.replay.mixed_precision:
                    audit.note(point.index, losses)
                if count % _AUDIT_INTERVAL == 0:
                    audit.settle()
                if not current.should_continue(point, by_weights):
                    current = None
                    break
                del point  # frees its waypoints or graph before the next point loads its own
        current = current and current.next_pass()
    audit.settle()
    hypergradients = finished_hypergradients(run, sums, adjoint.used, every_step_seen=reverse_pass.exact)
    return hypergradients, growth.diagnostics(reverse_pass.warnings())


def finished_hypergradients(
    run: Run, sums: Accumulators, used: set[str], *, every_step_seen: bool
) -> dict[str, Tensor]:
    """Turn the running totals into hypergradients by key, averaged over the ranks.

    It raises an error if a hypergradient is not finite, or if a value that should enter the loss is not in `used`.
    """
    hypergradients = run.effects.hypergradients(sums)
    # Each rank summed its own batches' part; what was common to all is unchanged by the mean.
    run.ranks.average_(list(hypergradients.values()))
    _refuse_unused(run, used, every_step_seen)
    if not all(tensor.isfinite().all() for tensor in hypergradients.values()):
        raise DivergenceError(
            "The hypergradient is not finite. Either this training run is chaotic (tiny changes grow without limit), "
            "or its loss has an infinite second derivative, as a square root has at zero. Try a lower learning rate."
        )
    return hypergradients


def _step_back(reverse_pass: ReversePass, point: Point, adjoint: Adjoint) -> list[Tensor]:
    """Carry the adjoint back over one point, in place, and return the losses that were computed there."""
    run, sums = reverse_pass.run, adjoint.sums
    step, effects = run.steps[point.index], run.effects
    reverse_pass.load_point(point, adjoint)
    direction = reverse_pass.pull_back_update(point, adjoint.by_weights, sums)
    for index in step.idle:
        direction[index].zero_()
    if step.clipping is not None:
        direction = step.clipping.pull_back(point.gradient or _gradient_at(run, point), direction)

    for key, difference in _differences(run, point, direction, adjoint).items():
        sums.values[key] += difference
        adjoint.used.add(key)
    products, losses = _step_products(run, point, direction, adjoint)
    for name, derivative in zip(effects.in_loss, products.by_values):
        if derivative is not None:
            sums.values[name] += derivative
            adjoint.used.add(name)
    change = writable(products.by_weights, direction)
    del products
    run.ranks.average_(change)

    effects.pull_back_penalties(direction, point.weights, step.share, adjoint.by_weights, sums)
    reverse_pass.add_hvp(point, adjoint.by_weights, direction, effects.pull_back_weights(change, point.weights, sums))
    return losses


def _step_products(
    run: Run, point: Point, direction: Sequence[Tensor], adjoint: Adjoint
) -> tuple[Products, list[Tensor]]:
    """Return this rank's Hessian-vector products for one step at the model's present weights, and the step's losses.

    `direction` is the derivative by the gradient of the trained tensors. The part of the hypergradient that a weight
    map gets through the gradient is added straight to `adjoint.sums`.
    """
    effects, statistics, count = run.effects, adjoint.statistics, len(run.steps[point.index].losses)
    values, mapped = list(effects.in_loss.values()), effects.to_weights(direction)
    with_statistics, own_share = statistics.matter(), _own_share(run)
    by_weights, by_values, losses = None, None, []
    for position in range(count):
        gradient, loss, updates = (
            point.graph[position] if point.graph else batch_graph(run, point.index, position, statistics)
        )
        effects.pull_back_transpose(gradient, direction, adjoint.sums)
        term = paired(gradient, mapped)
        del gradient  # before the double backward, where memory peaks
        with torch.enable_grad():
            extra = statistics.term(updates, count - 1 - position, point.span, own_share) if with_statistics else None
            products = products_of([term, extra], run.parameters, values)
        by_weights = accumulate(by_weights, products.by_weights)
        by_values = accumulate(by_values, products.by_values)
        losses.append(loss)
    if with_statistics:
        statistics.step_back(count * point.span)
    return Products(by_weights or [None] * len(direction), by_values or [None] * len(values)), losses


def _differences(run: Run, point: Point, direction: Sequence[Tensor], adjoint: Adjoint) -> dict[str, Tensor]:
    """Return this step's part of the hypergradient of the values that autograd cannot follow."""
    count = len(run.steps[point.index].losses)
    if not (run.effects.differenced and count):
        return {}
    statistics, mapped, buffers = adjoint.statistics, run.effects.to_weights(direction), run.replay.buffers()

    def measure() -> Tensor:
        terms: list[Tensor | None] = []
        for position in range(count):
            gradient, _, updates = batch_graph(run, point.index, position, statistics)
            terms.append(dots(zeros_for_none(gradient, mapped), mapped))
            terms.append(statistics.term(updates, count - 1 - position, point.span, _own_share(run)))
        run.replay.load_buffers(buffers)
        return torch.cat([term.reshape(-1) for term in terms if term is not None])

    return by_differences(run.effects, measure)


def _own_share(run: Run) -> float:
    """Under DDP the model keeps rank 0's running statistics, so only its batches reach those not synchronised."""
    return run.ranks.size * (run.ranks.rank == 0)


def _gradient_at(run: Run, point: Point) -> list[Tensor]:
    """Return the unclipped gradient at the point, leaving the model's buffers as they were."""
    buffers = run.replay.buffers()
    gradient, _ = step_gradient(run, point.index, point.weights)
    run.replay.load_buffers(buffers)
    return gradient


def _refuse_unused(run: Run, used: set[str], every_step_seen: bool) -> None:
    used_anywhere = {owner_of(key) for keys in run.ranks.gather(sorted(used)) for key in keys}
    for name in run.effects.declared.in_loss:
        if name not in used_anywhere:
            raise DrMADError(
                f"The loss never uses {name!r} in a way that affects training, so it has no hypergradient. "
                + run.effects.advice_if_unused(name)
                + ("" if every_step_seen else " If only a few steps use it, pass reverse=Exact().")
            )
