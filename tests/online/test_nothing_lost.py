"""A pause leaves no file behind, our failure costs no fit, the user's is named, and results stay as they were."""

import math
import os
import resource
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMADWarning, Online
from lightning_drmad.base.serialisation import from_bytes, to_bytes
from lightning_drmad.base.shelf import Shelf
from lightning_drmad.fit.randomness import RandomState
from tests.meta.test_meta_trainer import Shrunk, column
from tests.online.test_online import lasting
from tests.support.models import Case, Net, examples, relative_error, train_loader

pytestmark = pytest.mark.filterwarnings("ignore:The penalty .* was still", "ignore:.*hardly tuned")


class KeepsItsBest(Net):
    best = math.inf

    def on_validation_epoch_start(self):
        self.losses = []

    def validation_step(self, batch, batch_idx):
        self.losses.append(self.loss(batch))

    def on_validation_epoch_end(self):
        self.log("val_loss", loss := torch.stack(self.losses).mean())
        with open("losses.txt", "a") as file, Path("by_path.txt").open("a") as other:
            print(self.global_step, file=file)
            print(self.global_step, file=other)
        torch.save(self.state_dict(), f"{len(os.listdir())}.every")
        if loss < self.best:
            self.best = loss.item()
            torch.save(self.state_dict(), "best.pt")
            Path("draft.txt").write_text(str(self.best))
            os.replace("draft.txt", "best.txt")


def test_a_validation_hook_writes_its_files_only_in_lightnings_own_validations():
    case = lasting(40, partial(KeepsItsBest, optimizer=partial(torch.optim.Adam, lr=1e-3)), limit_val_batches=1.0)
    model, _ = case.fit(online := Online(max_cost=20), options={"num_sanity_val_steps": 0})
    assert not any(column(online.result, "diverged")) and "update" in column(online.result, "event")
    assert Path("losses.txt").read_text().split() == ["8", "16", "24", "32", "40"]
    assert Path("by_path.txt").read_text() == Path("losses.txt").read_text()
    assert len(list(Path().glob("*.every"))) == 5
    model.load_state_dict(torch.load("best.pt"))
    assert model.loss(examples(200, 2).tensors).item() == pytest.approx(model.best, rel=1e-5)
    assert float(Path("best.txt").read_text()) == model.best


def test_a_nan_in_the_data_is_named_by_its_batch_and_not_hidden():
    def data():
        train = train_loader(48, shuffle=False)
        train.dataset.tensors[0][32, 0] = math.nan
        return train, DataLoader(examples(200, 2), 50)

    with pytest.warns(DrMADWarning, match="first not finite at batch 5 of epoch 0") as caught:
        model, _ = lasting(150, data=data).fit(Online())
    assert model.net[0].weight.isnan().any()
    assert not any("skipped" in str(warning.message) for warning in caught)


def test_a_disk_that_fills_in_the_middle_of_a_copy_loses_nothing():
    tensors, limits = [torch.randn(3000) for _ in range(4)], resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        shelf = Shelf(tensors, room=0)
        found = list(shelf), shelf.mapped()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    torch.testing.assert_close(found, (tensors, tensors), rtol=0, atol=0)


def test_an_error_in_the_closing_validation_costs_neither_the_fit_nor_its_checkpoint():
    class FailsLast(Net):
        def validation_step(self, batch, batch_idx):
            if self.global_step == 20:
                raise KeyError("the cause")
            super().validation_step(batch, batch_idx)

    with pytest.warns(DrMADWarning, match="final validation loss is missing.*the cause"):
        lasting(20, FailsLast, enable_checkpointing=True).fit(online := Online(), ModelCheckpoint(".", save_last=True))
    assert Path("last.ckpt").exists() and online.result.history[-1]["val_loss"] is None


def test_running_out_of_memory_in_a_check_is_no_answer_to_it():
    class RunsOut(Net):
        def validation_step(self, batch, batch_idx):
            if self.global_step and not torch.is_grad_enabled() and self.global_step < 20:
                raise MemoryError
            super().validation_step(batch, batch_idx)

    with pytest.warns(DrMADWarning, match="skipped.*MemoryError"):
        lasting(20, RunsOut).fit(Online({"l2": L2()}, max_cost=99))


def test_testing_a_checkpoint_gives_the_model_its_values_and_leaves_the_callbacks():
    class Tested(Shrunk):
        def test_step(self, batch, batch_idx):
            self.log("x", self.hyper["x"])

    case, online = lasting(80, Tested, enable_checkpointing=True), Online(max_cost=9)
    model, fitted = case.fit(online, ModelCheckpoint(".", "{epoch}", save_top_k=-1))
    (logged,) = fitted.test(model, train_loader(), ckpt_path="epoch=0.ckpt", verbose=False)
    assert relative_error(online.values, online.result.hyperparameters) == 0
    earlier = torch.load("epoch=0.ckpt")["callbacks"]["DrMAD"]["values"]["x"]
    assert logged["x"] == pytest.approx(float(earlier)) != float(online.values["x"])


def test_a_second_fit_that_trains_no_step_keeps_the_result():
    case, online = lasting(40), Online()
    model, fitted = case.fit(online)
    result = online.result
    fitted.fit(model, *case.data())
    assert online.result.history == result.history
    assert relative_error(online.values, result.hyperparameters) == 0


@pytest.mark.parametrize("given", [None, {"lr": torch.tensor([-1.0])}])
def test_a_second_fold_learns_nothing_from_the_first(given):
    def fold(number, online):
        case = lasting(60, data=lambda: (DataLoader(examples(48, number), 6), DataLoader(examples(48, 3 - number), 6)))
        return dict(case.fit(online)[0].state_dict()) | online.values

    fold(1, used := Online(values=given))
    assert relative_error(fold(2, used), fold(2, Online(values=given))) == 0


@pytest.mark.parametrize("kind", [np.random.MT19937, np.random.PCG64, np.random.Philox, np.random.SFC64])
def test_numpys_global_generator_may_be_of_any_kind(kind):
    usual = np.random.get_bit_generator()
    np.random.set_bit_generator(kind(0))
    try:
        np.random.normal()  # leaves a second number cached
        state, expected = from_bytes(to_bytes(tuple(RandomState.now()))), np.random.normal(size=3)
        RandomState(*state).restore()
        assert np.random.normal(size=3).tolist() == expected.tolist()
        Case(partial(Net, nn.Linear(8, 2))).fit(online := Online())
        assert not any(column(online.result, "diverged"))
    finally:
        np.random.set_bit_generator(usual)
