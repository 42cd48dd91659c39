import math
import random
import subprocess
import sys
from functools import partial

import pytest
import torch
from lightning_drmad.recipes.classifiers import MLP
from lightning_drmad.recipes.digits import Digits

from lightning_drmad import L2, DrMAD, DrMADWarning, Exact, Free, PaperLine, Shortcut
from lightning_drmad.drmad.reverse.method import FitInfo
from lightning_drmad.drmad.reverse.shortcut import DampedShortcut
from lightning_drmad.drmad.reverse.strides import growing_strides
from tests.support import ridge
from tests.support.cases import CASES, OPTIMIZERS, optimizing
from tests.support.fitting import tuned
from tests.support.models import Case, Net, cosine, flat, relative_error


class Slope(Net):
    """A constant gradient, so training runs along a straight line."""

    def training_step(self, batch, batch_idx):
        return (self.hyper["tilt"].sin() * self.net[0].weight).sum() / 100


@pytest.mark.parametrize("steps", [40, 400])
@pytest.mark.parametrize("waypoints", [2, 16])
def test_it_agrees_with_exact_where_the_path_is_straight(waypoints, steps, float64):
    case = Case(lambda: Slope(optimizer=partial(torch.optim.SGD, lr=0.1)), options={"max_steps": steps})
    declared = {"tilt": Free(torch.linspace(-1, 1, 8))}
    found = tuned(case, Shortcut(waypoints=waypoints), declared)
    assert relative_error(found.hypergradients, tuned(case, Exact(), declared).hypergradients) < 1e-10


@pytest.mark.parametrize("name", [*(n for n in OPTIMIZERS if n.startswith("sgd")), "batch norm", "clipping by norm"])
def test_it_is_exact_for_sgd_while_every_step_is_a_waypoint(name, float64):
    found, expected = (tuned(CASES[name], reverse).hypergradients for reverse in (Shortcut(), Exact()))
    assert relative_error(found, expected) < 1e-10


@pytest.mark.parametrize("name", ["sgd", "sgd, dampening", "sgd, nesterov and decay", "adam", "adamw", "adagrad"])
@pytest.mark.slow
def test_strides_keep_the_direction_and_the_size(name):
    case = optimizing(OPTIMIZERS[name], options={"max_steps": 200})
    found, expected = tuned(case, Shortcut(reverse_steps=70)), tuned(case, Exact())
    assert found.diagnostics.reverse_steps <= 70
    assert cosine(found.hypergradients, expected.hypergradients) > 0.8
    assert 0.5 < flat(found.hypergradients).norm() / flat(expected.hypergradients).norm() < 2


def test_strides_cover_every_step_within_the_budget():
    draw = random.Random(0)
    for _ in range(100):
        steps, count = draw.randint(1, 30_000), draw.randint(1, 500)
        strides = growing_strides(steps, count, power=draw.randint(1, 2))
        assert (sum(strides), len(strides)) == (steps, min(steps, count))
        assert strides == sorted(strides)
        assert strides[0] >= 1


def test_steeper_strides_take_more_steps_singly():
    assert growing_strides(2000, 400, power=2).count(1) > 1.5 * growing_strides(2000, 400).count(1)


@pytest.mark.parametrize("count", [2, 3, 16])
def test_waypoints_stay_within_their_budget(count):
    path, watched = Shortcut(waypoints=count).new_trajectory(FitInfo()), 0
    for index in filter(path.watches, range(100_000)):
        path.record(index, lambda state: ())
        watched += 1
        assert len(path.saved()["kept"]) < count  # the final weights are the last one
    assert 0 in path.saved()["kept"]
    assert watched < 1000


def test_algorithm_2_is_as_printed(float64):
    steps, rate, momentum = 11, 0.1, 0.6
    optimizer = partial(torch.optim.SGD, lr=rate * (1 - momentum), momentum=momentum)
    case, drmad = optimizing(optimizer), DrMAD({"l2": L2(per="weight", init=0.05)}, reverse=PaperLine("printed"))
    first = {}
    with pytest.warns(DrMADWarning, match="PaperLine"):
        model, _ = case.fit(drmad, prepare=lambda model: first.update(w=model.net[0].weight.detach().clone()))
    last = model.net[0].weight
    (dw,) = torch.autograd.grad(model.loss(case.data()[1].dataset.tensors), last)
    dv, expected = 0, 0
    for t in reversed(range(steps)):
        dv = dv + rate * dw
        expected = expected - (1 - momentum) * dv * 0.05 * torch.lerp(first["w"], last.detach(), t / steps)
    torch.testing.assert_close(drmad.hypergradients["l2/net.0.weight"], expected)


def test_the_authors_line_takes_a_tenth_of_the_steps():
    case = optimizing(OPTIMIZERS["sgd, dampening"], options={"max_steps": 100})
    with pytest.warns(DrMADWarning, match="PaperLine"):
        drmad = tuned(case, PaperLine())
    assert drmad.diagnostics.reverse_steps == 10
    assert cosine(drmad.hypergradients, tuned(case, Exact()).hypergradients) > 0.3


def test_the_numerics_import_no_framework():
    modules = [f"drmad.reverse.{name}" for name in ("adjoint", "exact", "shortcut", "paper", "implicit")]
    imports = "; ".join(f"import lightning_drmad.{name}" for name in (*modules, "kinds.effects"))
    code = f"{imports}; import sys; print([m for m in ('lightning', 'hydra', 'wandb') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_training_at_the_edge_of_stability_is_flagged():
    calm, sharp = (
        optimizing(partial(torch.optim.SGD, lr=lr, momentum=0.9), options={"max_steps": 400}) for lr in (0.005, 0.2)
    )
    assert tuned(calm, Shortcut()).diagnostics.warnings == ()
    with pytest.warns(DrMADWarning, match="edge of stability"):
        tuned(sharp, Shortcut())


@pytest.mark.parametrize("steps", [2000, 8000])
@pytest.mark.slow
def test_at_the_papers_set_up(steps, full_data):
    """Close to exact at the paper's 2,000 steps, and still finite where the bare line explodes."""
    data = Digits(root=f"{full_data}/mnist", mirror=None, train_size=10_000, val_size=3000, test_size=1)
    model = partial(MLP, optimizer=partial(torch.optim.SGD, lr=0.005, momentum=0.9))
    case = Case(model, lambda: data, options={"max_steps": steps, "limit_val_batches": 0})

    def hypergradients(reverse):
        case.fit(drmad := DrMAD({"l2": L2(init=math.exp(-7))}, reverse=reverse, monitor="val/loss"))
        assert drmad.diagnostics.warnings == ()
        return drmad.hypergradients

    found = hypergradients(Shortcut())
    assert 1e-5 < flat(found).norm() < 1e-1
    if steps == 2000:
        expected = hypergradients(Exact())
        assert cosine(found, expected) > 0.9
        assert 0.5 < flat(found).norm() / flat(expected).norm() < 2


def test_the_steady_walk_matches_ridge_regressions_closed_form(float64):
    strengths = torch.full((3,), 0.05).log().requires_grad_()
    (expected,) = torch.autograd.grad(ridge.validation_loss(ridge.solution(strengths.exp())), strengths)
    drmad = tuned(ridge.ridge(3, steps=1000, rate=0.01), DampedShortcut())
    assert drmad.diagnostics.reverse_steps <= 100
    assert relative_error(drmad.hypergradients, {"l2/net.weight": expected}) < 0.1
