"""Updates survive float16 and kernels that do not repeat, and ordinary steps never wait for the device."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_drmad import L2, Attribute, DrMAD, Online
from lightning_drmad.kinds.dropout_sites import rates_of_dropout
from tests.support.models import Case, Net, mlp

pytestmark = pytest.mark.filterwarnings("ignore:(The penalty .* was still|The fit had only)")


def test_a_scaler_that_has_not_settled_hides_neither_the_rate_nor_validation():
    class Summed(Net):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", 1000 * self.loss(batch))

    def rate(*plugins):
        case = Case(lambda: Summed(optimizer=partial(torch.optim.Adam, lr=1e-4)), options={"max_steps": 100})
        case.fit(online := Online(max_cost=4), options={"plugins": list(plugins)})
        assert not any(entry["diverged"] for entry in online.result.history)
        return online.result.settings["lr"]

    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**30)
    assert rate(MixedPrecision("16-mixed", "cpu", scaler)) == pytest.approx(rate(), rel=0.2)


_NEVER_REWOUND = torch.Generator().manual_seed(0)


class Jitters(Net):
    unread, faint = 0.5, 1e-3

    def loss(self, batch):
        noise = 3e-6 * torch.randn(len(batch[0]), 2, generator=_NEVER_REWOUND)
        output = self.net(batch[0]) * (1 + noise)
        return (output - batch[1]).square().mean() + self.training * self.faint * output.abs().mean()


def test_noise_is_not_taken_for_an_effect_nor_a_faint_effect_for_noise():
    online = Online({"unread": Attribute("unread"), "faint": Attribute("faint")}, max_cost=9)
    with pytest.warns(match="never reads unread"):
        Case(Jitters, options={"max_steps": 60}).fit(online)
    assert online.result.settings["unread"] == 0.5 and online.result.settings["faint"] != 1e-3


def test_the_self_check_does_not_take_noise_for_hidden_state():
    class InFloat32(Jitters):
        def loss(self, batch):  # the check of derivatives runs in float64, where kernels differ far less
            return super().loss(batch) if batch[0].dtype == torch.float32 else Net.loss(self, batch)

    Case(InFloat32).fit(drmad := DrMAD({"l2": L2()}))
    assert all(found.any() for found in drmad.hypergradients.values())


def test_a_step_with_no_pause_reads_nothing_into_python():
    class Reads(TorchDispatchMode, Callback):
        count, by_step = 0, ()

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += func is torch.ops.aten._local_scalar_dense.default
            return func(*args, **(kwargs or {}))

        def on_train_batch_start(self, *_):
            self.count = 0

        def on_train_batch_end(self, *_):
            self.by_step = (*self.by_step, self.count)

    with Reads() as reads:
        Case(lambda: Net(mlp(*(nn.Dropout(0.1) for _ in range(5)))), options={"max_steps": 60}).fit(Online(), reads)
    assert reads.by_step.count(0) >= 45


def test_attention_that_has_dropout_layers_too_keeps_its_own_rate():
    class FusedAttention(nn.Module):
        def __init__(self):
            super().__init__()
            self.attn_dropout, self.resid_dropout = 0.2, nn.Dropout(0.1)

    assert {key: site.rate for key, site in rates_of_dropout(FusedAttention()).items()} == {
        "attn_dropout": 0.2,
        "resid_dropout": 0.1,
    }
