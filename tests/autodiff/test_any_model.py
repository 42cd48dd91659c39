"""Every supported set-up, against plain Lightning fits that have the penalty written into their loss."""

import pytest
import torch

from lightning_drmad import L2, DrMAD, Exact, Shortcut
from lightning_drmad.fit.randomness import RandomState
from tests.support.cases import CASES as SET_UPS
from tests.support.habits import HABITS
from tests.support.models import Case, assert_matches_finite_differences, cosine, flat, l2_by_hand, relative_error
from tests.support.packages import needs_compiled_modules, old_cases, old_habits

CASES, OLD_CASES = SET_UPS | HABITS, old_cases.CASES | old_habits.HABITS


@pytest.fixture(autouse=True)
def possible_in_plain_lightning(request):
    if "compiled model" in request.node.name:
        needs_compiled_modules()


pytestmark = pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning")


def tuned_fit(case, reverse):
    drmad = DrMAD({"l2": L2(per="weight", init=0.05)}, reverse=reverse, **case.drmad)
    return drmad, *case.fit(drmad)


def traces(model, trainer):
    """All that a user could see of a fit."""
    books = model.books() if hasattr(model, "books") else []
    state = {"weights": model.state_dict(), "logged": dict(trainer.callback_metrics), "books": books}
    modes = [layer.training for layer in model.modules()]
    return state, (RandomState.now(), modes, trainer.global_step, trainer.current_epoch)


@pytest.mark.parametrize("name", CASES)
def test_the_hypergradient_is_right_and_the_callback_invisible(name, float64):
    case = CASES[name]
    exact, *fitted = tuned_fit(case, Exact())
    exact_traces = traces(*fitted)
    shortcut, *fitted = tuned_fit(case, Shortcut())
    shortcut_traces = traces(*fitted)

    old, *fitted = tuned_fit(OLD_CASES[name], Exact())  # the same under pytorch_lightning
    old_traces = traces(*fitted)
    assert relative_error(old.hypergradients, exact.hypergradients) == 0

    plain_model, plain_trainer = case.plain_fit(case.l2_by_hand(exact.values))
    expected_state, expected_rest = traces(plain_model, plain_trainer)
    for state, rest in (exact_traces, shortcut_traces, old_traces):
        torch.testing.assert_close(state, expected_state, rtol=1e-8, atol=1e-10)
        assert rest == expected_rest
    assert exact.val_loss == pytest.approx(case.validation_loss(plain_model), rel=1e-9)

    def objective(values):
        return case.validation_loss(case.plain_fit(case.l2_by_hand(values))[0])

    assert_matches_finite_differences(objective, exact.values, exact.hypergradients, 1e-6)
    assert cosine(shortcut.hypergradients, exact.hypergradients) > 0.2


@pytest.mark.parametrize("name", [name for name in CASES if "workers" not in name])
def test_float32_raises_no_false_alarm(name):
    drmad, _, _ = tuned_fit(CASES[name], Exact())
    hypergradient = flat(drmad.hypergradients)
    assert hypergradient.dtype == torch.float32
    assert 0 < hypergradient.norm() < 10


@pytest.mark.parametrize("reverse", [Exact, Shortcut])
@pytest.mark.parametrize("name", ["sgd, momentum", "adam", "batch norm", "transformer"])
def test_bf16_mixed_is_reversed_in_float32(name, reverse):
    mixed = Case(CASES[name].model, options={"precision": "bf16-mixed"})
    found, model, _ = tuned_fit(mixed, reverse())
    expected, _, _ = tuned_fit(CASES[name], reverse())
    assert cosine(found.hypergradients, expected.hypergradients) > 0.95
    assert relative_error(found.hypergradients, expected.hypergradients) < 0.3
    assert relative_error(model.state_dict(), mixed.plain_fit(l2_by_hand(found.values))[0].state_dict()) < 1e-2


def test_64_true_precision_converts_a_float32_model():
    drmad, _, _ = tuned_fit(Case(options={"precision": "64-true"}), Exact())
    single, _, _ = tuned_fit(Case(), Exact())
    assert flat(drmad.hypergradients).dtype == flat(drmad.values).dtype == torch.float64
    assert relative_error(drmad.hypergradients, single.hypergradients) < 1e-4
