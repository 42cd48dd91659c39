"""Other packages' models, unedited, each given the callback in that package's documented way."""

import pytest
import torch

from lightning_drmad import L2, DrMAD, Exact, Frozen, MetaTrainer, Online
from tests.ecosystem.fits import FITS
from tests.support.models import assert_matches_finite_differences, flat, seed

pytestmark = [
    pytest.mark.filterwarnings("error:Lightning logged|The self-check|Validation reads|The training step fails"),
    pytest.mark.parametrize("name", FITS),
]


def fit(name, callback):
    seed()
    return FITS[name].run(callback)


def declared():
    return {"l2": L2(init=0.05)}


def test_exact_agrees_with_finite_differences(name, float64, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "float", torch.Tensor.double)  # or rounding would drown the differences
    monitor = FITS[name].monitor
    drmad = DrMAD(declared(), reverse=Exact(), monitor=monitor)
    logged = float(fit(name, drmad).callback_metrics[monitor])
    assert drmad.val_loss == pytest.approx(logged, rel=1e-6)

    def objective(values):
        return float(fit(name, Frozen(declared(), values=values)).callback_metrics[monitor])

    assert_matches_finite_differences(objective, drmad.values, drmad.hypergradients, 1e-4, 1e-6)


def test_online_tunes(name):
    online = Online(declared(), monitor=FITS[name].monitor)
    fit(name, online)
    assert len(online.result.history) > 4
    assert not any(entry["diverged"] for entry in online.result.history)
    assert flat(online.values).std() > 0.05


def test_the_default_callback_finishes(name):
    fit(name, online := Online(monitor=FITS[name].monitor))
    assert "lr" in online.result.settings and online.result.metrics
    assert not any(entry["diverged"] for entry in online.result.history)


@pytest.mark.filterwarnings("error:Steps 0 and 1|A second fit")
def test_the_outer_loop_finishes(name):
    drmad = DrMAD(declared(), monitor=FITS[name].monitor)
    result = MetaTrainer(None, drmad, 2, progress=False).fit(lambda callback: fit(name, callback))
    losses = [entry["val_loss"] for entry in result.history]
    assert len(set(losses)) == 3 and torch.tensor(losses).isfinite().all()
    assert not result.history[-1]["diverged"]  # in so short a fit, the warm start may overshoot and be rolled back
    assert torch.isfinite(flat(result.hyperparameters)).all()
