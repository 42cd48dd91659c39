"""`Exact` replays a long run from a trace of one step, for as long as the trace gives what training gave."""

import pytest
import torch
from torch import nn

from lightning_drmad import DrMADMixin, Exact, Free
from lightning_drmad.tracing.programs import traced
from tests.support.cases import CASES, OPTIMIZERS, optimizing
from tests.support.fitting import tuned
from tests.support.habits import HABITS, training
from tests.support.models import Case, Net, relative_error
from tests.support.unrolled import l2, rule_like, unrolled

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def always_tracing(monkeypatch):
    monkeypatch.setattr("lightning_drmad.reverse.graphs._FEWEST_STEPS_TO_TRACE", 0)


def with_forward_passes(case, reverse):
    calls = []
    with nn.modules.module.register_module_forward_hook(lambda *_: calls.append(None)):
        return tuned(case, reverse), len(calls)


def test_a_long_run_matches_unrolled_autograd_without_running_its_steps_again():
    case = optimizing(OPTIMIZERS["adam"], options={"max_steps": 120, "limit_val_batches": 1.0})
    (drmad, calls), (_, untraced) = (with_forward_passes(case, Exact(memory_budget=size)) for size in (None, 0))
    expected, _ = unrolled(drmad.values, rule_like(OPTIMIZERS["adam"]), penalty=l2, steps=120)
    assert relative_error(drmad.hypergradients, expected) < 1e-9
    layers = len(list(Net().net.modules()))
    assert untraced - calls > layers * (2 * 120 - 10)


@pytest.mark.parametrize(
    "name",
    [
        "transformer, dropout",
        "lstm",
        "tied weights",
        "short last batch",
        "skipped batches, accumulated",
        "clipping by norm",
        "focal weights",
        "adversarial inputs",
        # A trace cannot stand for these.
        "numpy and python randomness",
        "modes switched by epoch",
        "a parameter used now and then",
        "batches of a custom class",
        "self-distillation on some batches",
        "loss scaled by its item",
    ],
)
def test_a_trace_changes_nothing(name, always_tracing):
    case = (CASES | HABITS)[name]
    found, expected = (tuned(case, Exact(memory_budget=size)).hypergradients for size in (None, 0))
    assert relative_error(found, expected) < 1e-11


@pytest.mark.parametrize(
    "factor",
    [
        lambda self, y: 1 + 0.5 * (self.global_step == 2),
        lambda self, y: 1 + 1e-6 * self.global_step,
        lambda self, y: 1 + abs(y.numpy()).mean(),
        lambda self, y: 1 + (y.tolist()[0][0] > 0),
    ],
)
def test_a_number_that_a_trace_would_freeze_is_noticed(factor, always_tracing):
    case = training(lambda self, batch, batch_idx: factor(self, batch[1]) * self.loss(batch))
    found, expected = (tuned(case, Exact(memory_budget=size)).hypergradients for size in (None, 0))
    assert relative_error(found, expected) < 1e-11


def test_a_value_of_zero_that_only_some_steps_read_keeps_its_derivative(always_tracing):
    class Sometimes(DrMADMixin, Net):
        def training_step(self, batch, batch_idx):
            extra = self.hyper["weight"] * self.net(batch[0]).square().mean() if batch_idx % 2 else 0
            return self.loss(batch) + extra

    declared = {"weight": Free(torch.zeros(()))}
    found, expected = (tuned(Case(Sometimes), Exact(memory_budget=size), declared).hypergradients for size in (None, 0))
    assert relative_error(found, expected) < 1e-11


def program_of(first):
    x, v, kept = torch.rand(3, 3), torch.rand(3, 3), []
    return traced(lambda: kept.append(first(x)) or kept, [x], lambda: [kept[0].t().t() * v], [v])


def test_each_run_of_a_program_keeps_its_own_results_for_the_second_stage():
    program, (a, b, v) = program_of(lambda x: x.t().exp()), torch.rand(3, 3, 3)
    ((_,), after_a), ((found,), after_b) = program([a]), program([b])
    assert torch.equal(found, b.t().exp())
    assert torch.equal(after_a([v])[0], a.t().exp() * v)
    assert torch.equal(after_b([v])[0], b.t().exp() * v)


@pytest.mark.parametrize(
    "first",
    [lambda x: x * x.sum().item(), lambda x: x + x[x > 0.5].sum(), lambda x: x.mul_(2), lambda x: x.to_sparse() @ x],
)
def test_code_that_a_program_could_not_repeat_gives_none(first):
    assert program_of(first) is None
