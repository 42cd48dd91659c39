"""Checkpoints stay small, and load without running code."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn

from lightning_drmad import Online
from lightning_drmad.online.checkpoint_size import packed, unpacked
from tests.support.models import Case, Net, mlp

pytestmark = pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
ADAM = partial(torch.optim.Adam, lr=1e-3)


def test_a_tuned_rate_that_the_model_has_kept_loads_without_code():
    class Notes(Net):
        def training_step(self, batch, batch_idx):
            self.rate = self.trainer.optimizers[0].param_groups[0]["lr"]
            return self.loss(batch)

        def on_save_checkpoint(self, checkpoint):
            checkpoint["rates"] = [self.rate]

    model, fitted = Case(lambda: Notes(optimizer=ADAM)).fit(Online())
    fitted.save_checkpoint("last.ckpt")
    assert torch.load("last.ckpt", weights_only=True)["rates"] == [model.rate] != [1e-3]
    assert "on_save_checkpoint" not in vars(model)


def test_settings_from_numpy_load_without_code():
    _, fitted = Case(lambda: Net(mlp(nn.Dropout(np.float64(0.1))))).fit(Online(max_cost=np.float64(9)))
    fitted.save_checkpoint("last.ckpt")
    assert "DrMAD" in torch.load("last.ckpt", weights_only=True)["callbacks"]


def test_a_fit_that_stopped_early_stores_no_copy_of_the_weights():
    stopping = EarlyStopping("val_loss", min_delta=10, patience=5)
    _, fitted = Case(lambda: Net(optimizer=ADAM), options={"max_steps": 200}).fit(Online(), stopping)
    fitted.save_checkpoint("last.ckpt")
    (saved,) = torch.load("last.ckpt", weights_only=True)["callbacks"]["DrMAD"]["ranks"]
    assert fitted.global_step < 200 and not saved.keys() & {"average", "fallback", "window"}


def test_a_packed_copy_is_within_half_a_step_of_the_original():
    generator = torch.Generator().manual_seed(0)
    near = {"w": torch.randn(600, 50, 10, generator=generator), "b": torch.randn(600, generator=generator)}
    kept = {name: x + 0.01 * torch.randn(x.shape, generator=generator) for name, x in near.items()}
    kept["w"][0] = near["w"][0]
    stored = packed(kept, near)
    back = unpacked(stored, near)
    assert stored["w"]["steps"].nbytes == kept["w"].nbytes / 4 and torch.equal(back["b"], kept["b"])
    assert (back["w"] - kept["w"]).abs().max() < (kept["w"] - near["w"]).abs().max() / 250
