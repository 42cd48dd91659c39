"""The self-check, which tests on an early step of the fit that training can be replayed and differentiated.

It catches set-ups that no list of unsupported features foresaw. It checks, in this order, that:

1. the replay gives the recorded loss and gradient;
2. the optimizer's rule predicts the real update;
3. the loss has a second derivative;
4. example weights reach their own examples;
5. a step leaves no hidden state that changes later losses;
6. the derivatives agree with finite differences.
"""

from __future__ import annotations

import warnings

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from lightning_drmad.autodiff.derivatives import naming_autograd_failures, refuse_once_differentiable, second_order
from lightning_drmad.autodiff.running_statistics import tracking_layers
from lightning_drmad.base.errors import DrMADError, DrMADWarning
from lightning_drmad.base.tensors import copy_of_batch, distance, random_direction
from lightning_drmad.drmad.replay.derivative_check import check_derivatives
from lightning_drmad.drmad.replay.optimizer_check import check_update
from lightning_drmad.drmad.replay.recording import Probe
from lightning_drmad.drmad.replay.step_replay import StepReplay
from lightning_drmad.drmad.reverse.diagnostics import LossAudit
from lightning_drmad.drmad.reverse.run import Run, Snapshot
from lightning_drmad.drmad.reverse.step_gradients import step_gradient
from lightning_drmad.fit.example_weight_check import check_example_weights
from lightning_drmad.fit.module_state import ModuleState
from lightning_drmad.fit.randomness import RandomState
from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.objective.validation_objective import Objective


def replay_tolerance(dtype: torch.dtype, *, bitwise: bool) -> float:
    """The relative error allowed in a replay. It is larger unless the replay is known to be exact bit for bit.

    Compiled code, a GPU or many ranks may round a replay differently, and training amplifies that.
    """
    if dtype == torch.float64:
        return 1e-8 if bitwise else 1e-5
    return 2e-4 if bitwise else 2e-2


def self_check(run: Run, replay: StepReplay, objective: Objective, probe: Probe, after: Snapshot) -> bool:
    """Raise, on every rank, unless the probed step can be differentiated. Return whether it replays bit for bit."""
    _rewind(run, probe)
    with naming_autograd_failures(), torch.no_grad():
        gradient, losses = step_gradient(run, probe.step, run.placed(probe.before.weights))
    audit = LossAudit(run)
    audit.note(probe.step, losses)
    audit.settle()

    step = run.steps[probe.step]
    gradient = step.clipping.apply(gradient) if step.clipping else gradient
    error = float(distance([part.cpu() for part in gradient], probe.gradient))
    del gradient
    with run.ranks.together(), replay.sandbox.unsynchronised():
        if error > 10 * (run.tolerance or 0) * get_total_norm(probe.gradient):
            raise DrMADError(
                "The optimizer received a gradient that differs from the replayed loss's. A hook may change gradients "
                "(on_after_backward, on_before_optimizer_step, a custom backward), or the step may draw from a random "
                "generator of its own. Put such terms in the loss, clip with Trainer(gradient_clip_val=...), and use "
                "torch's global generator; if the dataset is the cause, pass DrMAD(store_batches=True)."
            )
        check_update(run, probe, after)
        _check_graph(run, replay, objective, probe)
        check_example_weights(replay.sandbox, *replay.place(probe.step, 0))
        _check_hidden_state(run, replay, objective, probe)
        _rewind(run, probe)
        check_derivatives(replay, objective, probe.step)
    return all(run.ranks.gather(error == 0))


def check_last_step(run: Run, replay: StepReplay, objective: Objective) -> None:
    """Check the derivatives again at the last step that had a loss, to cover terms that join after a warm-up."""
    last = next((index for index in reversed(range(len(run.steps))) if run.steps[index].losses), 0)
    with run.ranks.together():
        if last > 1:
            check_derivatives(replay, objective, last)


def _rewind(run: Run, probe: Probe) -> None:
    """Load the weights and buffers from before the probed step."""
    run.load(probe.before.weights)
    run.replay.load_buffers(probe.before.buffers)


def _check_graph(run: Run, replay: StepReplay, objective: Objective, probe: Probe) -> None:
    """Raise if the loss has no second derivative. Warn of values that neither training nor validation uses."""
    _rewind(run, probe)
    values = run.effects.in_loss
    with naming_autograd_failures():
        loss = replay.loss(replay.batch(probe.step, 0), twice_differentiable=True)
        refuse_once_differentiable(loss)
        products = second_order(loss, run.parameters, list(values.values()), run.placed(probe.gradient))
    for name, derivative in zip(values, products.by_values):
        followed = run.effects.declared.in_loss[owner_of(name)].follows_autograd
        if followed and derivative is None and objective.sample_gradient([values[name]])[0] is None:
            warnings.warn(
                f"The training loss has not used {name!r} so far. If it never does, the fit will end in an error.",
                DrMADWarning,
                stacklevel=1,
            )


def _check_hidden_state(run: Run, replay: StepReplay, objective: Objective, probe: Probe) -> None:
    """Raise if a step at other weights leaves something behind that changes later losses, running statistics aside."""
    _rewind(run, probe)
    batch, weights = replay.batch(probe.step, 0), probe.before.weights
    state, random = ModuleState(replay.sandbox.module), RandomState.now(run.ranks.device)
    statistics = [ModuleState(layer) for layer in tracking_layers(replay.sandbox.module)]

    def loss_at(point: list[Tensor]) -> Tensor:
        run.load(point)
        random.restore(run.ranks.device)
        loss = replay.loss(copy_of_batch(batch), twice_differentiable=False).detach().reshape(())
        for layer in statistics:
            layer.restore()
        return loss

    def losses_after_a_step_at(point: list[Tensor]) -> Tensor:
        loss_at(point)
        later = torch.tensor([float(loss_at(weights)), float(objective.sample())], dtype=torch.float64)
        state.restore()
        return later

    elsewhere = list(torch._foreach_add(weights, random_direction(weights, seed=0), alpha=0.1))
    usual, disturbed, usual_again, disturbed_again = map(losses_after_a_step_at, (weights, elsewhere) * 2)
    noise = torch.maximum((usual - usual_again).abs(), (disturbed - disturbed_again).abs())  # kernels need not repeat
    allowed = 8 * (torch.finfo(weights[0].dtype).eps * usual.abs() + noise.nan_to_num())
    is_alike = (usual - disturbed).abs() <= allowed
    if not (is_alike | torch.isclose(usual, disturbed, 0, 0, equal_nan=True)).all():
        raise DrMADError(
            "The training step leaves state that depends on the weights and changes later losses, such as a hidden "
            "state kept between batches, a moving average, a memory bank or spectral normalisation. The hypergradient "
            "would miss that path. Remove the state, or pass DrMAD(self_check=False) to accept an approximation."
        )
