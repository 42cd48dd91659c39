"""16-mixed. Lightning uses bfloat16 on a CPU unless it is handed the plugin."""

from functools import partial

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import optim

from lightning_drmad import L2, DrMAD, Exact, Frozen, Online, Shortcut
from tests.support.cases import SkipsBatches
from tests.support.models import Case, Net, flat, l2_by_hand, relative_error

OPTIMIZERS = [partial(optim.SGD, lr=0.05, momentum=0.8), partial(optim.Adam, lr=0.02, fused=True)]


def scaled(model, scale):
    scaler = torch.amp.GradScaler("cpu", init_scale=scale, growth_interval=5)
    return Case(model, options={"max_steps": 16, "plugins": [MixedPrecision("16-mixed", "cpu", scaler)]})


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("kind", [Net, SkipsBatches])
def test_the_penalty_is_that_of_the_loss(kind, optimizer):
    def model():
        return (Net if optimizer.keywords.get("fused") else kind)(optimizer=optimizer)

    found, _ = scaled(model, 2.0**19).fit(frozen := Frozen({"l2": L2(init=0.5)}))
    expected, _ = scaled(model, 2.0**19).plain_fit(l2_by_hand(frozen.values))
    assert relative_error(found.state_dict(), expected.state_dict()) < 5e-3


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("reverse", [Exact, Shortcut])
def test_skipped_steps_are_skipped_on_the_way_back(reverse, optimizer):
    skipped = []

    class Notes(Net):
        def on_before_optimizer_step(self, _):
            if not all(parameter.grad.isfinite().all() for parameter in self.parameters()):
                skipped.append(self.global_step)

    class SkipsTheSame(Net):
        def training_step(self, batch, batch_idx):
            return None if self.global_step in skipped else self.loss(batch)

    found, expected = (DrMAD({"l2": L2(init=0.05)}, reverse=method()) for method in (reverse, Exact))
    scaled(partial(Notes, optimizer=optimizer), 2.0**19).fit(found)
    Case(partial(SkipsTheSame, optimizer=optimizer), options={"max_steps": 16}).fit(expected)
    assert 0 < len(skipped) < 8
    assert relative_error(found.hypergradients, expected.hypergradients) < 0.05


@pytest.mark.filterwarnings("ignore:.*was still")
def test_online_passes_over_an_overflow():
    scaled(Net, 2.0**19).fit(online := Online({"l2": L2(init=0.05)}))
    assert not any(entry["diverged"] for entry in online.result.history)
    assert 0 < flat(online.values).std() < 5
