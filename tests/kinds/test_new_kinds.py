"""A new kind is one class. There is one here for each of the four places where a kind can act."""

import math
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pytest
import torch

from lightning_drmad import DrMAD, DrMADError, Exact, Frozen, Implicit, MetaTrainer, Online, Shortcut, write_report
from lightning_drmad.kinds.kind import OnExamples, OnOptimizer, OnStep
from lightning_drmad.kinds.penalties import Penalty
from tests.online.test_online import mislabelled
from tests.support.fitting import tuned
from tests.support.models import (
    Case,
    Net,
    assert_matches_finite_differences,
    cosine,
    flat,
    loaders,
    relative_error,
    seed,
    trainer,
)


class Quartic(Penalty):
    """Adds `¼ Σ exp(θ) w⁴` to the loss."""

    def cost(self, weight):
        return weight**4 / 4

    def gradient(self, weights):
        return [weight**3 for weight in weights]

    def hessian_product(self, weights, directions):
        return [3 * weight.square() * direction for weight, direction in zip(weights, directions)]


class InputNoise(OnStep):
    """Adds noise of size `exp(θ)` to the inputs of each linear layer."""

    def initial_values(self, name, layout):
        return {f"{name}/{path}": torch.tensor(0.0) for path in ("net.0", "net.2")}

    @contextmanager
    def applied(self, name, values, module):
        def add_noise(size, layer, inputs):
            return inputs[0] + size.exp() * torch.randn_like(inputs[0])

        hooks = [
            module.get_submodule(path).register_forward_pre_hook(partial(add_noise, values[f"{name}/{path}"]))
            for path in ("net.0", "net.2")
        ]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()


class RowScale(OnExamples):
    """Multiplies each example's squared error by `exp(θ)`."""

    def initial_values(self, name, layout):
        return {name: torch.zeros(layout.examples())}

    def of_batch(self, value, indices):
        return value[list(indices)].exp()

    @contextmanager
    def applied(self, name, value, weights, module, batch):
        module.loss = lambda batch: (weights * (module.net(batch[0]) - batch[1]).square().mean(1)).mean()
        try:
            yield
        finally:
            del module.loss


class Decay(OnOptimizer):
    """Multiplies the optimizer's own weight decay by `exp(θ)`."""

    setting = "weight_decay"

    def initial_values(self, name, layout):
        return {name: torch.tensor(0.3)}

    def log_factor(self, value, step, planned_steps):
        return value


IN_THE_LOSS = [Quartic(init=20.0), InputNoise(), RowScale()]
each_in_the_loss = pytest.mark.parametrize("kind", IN_THE_LOSS, ids=lambda kind: type(kind).__name__)


def loss_with(case, kind, values):
    return case.validation_loss(case.fit(Frozen({"new": kind}, values=values))[0])


def assert_exact(case, kind):
    drmad = tuned(case, Exact(), {"new": kind})
    assert_matches_finite_differences(partial(loss_with, case, kind), drmad.values, drmad.hypergradients, 1e-6)
    return drmad.hypergradients


@each_in_the_loss
def test_drmad_gives_its_true_hypergradient(kind, float64):
    exact = assert_exact(Case(), kind)
    assert relative_error(tuned(Case(), Shortcut(), {"new": kind}).hypergradients, exact) < 1e-9
    assert cosine(tuned(Case(), Implicit(), {"new": kind}).hypergradients, exact) > 0


@each_in_the_loss
@pytest.mark.filterwarnings("ignore:.*was still")
def test_online_tunes_it(kind):
    case, online = Case(options={"max_steps": 200}), Online({"new": kind})
    case = replace(case, data=mislabelled) if isinstance(kind, OnExamples) else case  # good data keeps its weights
    assert case.validation_loss(case.fit(online)[0]) < 0.95 * loss_with(case, kind, {})
    write_report(online.result, "report.html")


@each_in_the_loss
def test_the_outer_loop_tunes_it(kind):
    seed()
    result = MetaTrainer(trainer, DrMAD({"new": kind}), 3, held_out=0, progress=False).fit(Net(), *loaders())
    assert result.history[result.best_step]["val_loss"] < 0.99 * result.history[0]["val_loss"]
    assert flat(result.hyperparameters).isfinite().all()


@pytest.mark.parametrize("optimizer", [partial(torch.optim.SGD, momentum=0.8), torch.optim.Adam, torch.optim.AdamW])
def test_any_setting_of_the_optimizer_has_a_hypergradient(optimizer, float64):
    def decaying(decay):
        return Case(partial(Net, optimizer=partial(optimizer, lr=0.02, weight_decay=decay)))

    assert_exact(decaying(0.2), Decay())
    by_hand = decaying(0.2 * math.exp(0.3))
    assert loss_with(decaying(0.2), Decay(), {}) == pytest.approx(by_hand.validation_loss(by_hand.fit()[0]), rel=1e-12)


def test_a_setting_that_the_optimizer_lacks_is_refused():
    with pytest.raises(DrMADError, match="weight_decay, but Rprop has no such setting"):
        Case(partial(Net, optimizer=torch.optim.Rprop)).fit(Frozen({"new": Decay()}))
