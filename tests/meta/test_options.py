"""Raising a score, refitting, holding out, and a function as the fit."""

import copy
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning_drmad.recipes.batches import Rows, loader_of
from torch.utils.data import BatchSampler, DataLoader, TensorDataset

from lightning_drmad import (
    L2,
    DrMAD,
    DrMADError,
    DrMADMixin,
    DrMADWarning,
    Frozen,
    MetaTrainer,
    Online,
    load_values,
    save_values,
    write_report,
)
from lightning_drmad.meta.meta_step import rank_of
from lightning_drmad.meta.state import TuningState
from tests.meta.test_meta_trainer import STILL, Tested, column, tune, watch
from tests.report.test_report import Page
from tests.support.cases import Module
from tests.support.models import (
    Case,
    Net,
    examples,
    l2_by_hand,
    loaders,
    relative_error,
    seed,
    train_loader,
    trainer,
    val_loader,
)


class Scores(Net):
    def validation_step(self, batch, batch_idx):
        self.log_dict({"val_loss": self.loss(batch), "score": -self.loss(batch)})


def watches(mode):
    return EarlyStopping("score", mode=mode, patience=99)


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize(("mode", "callbacks"), [("max", list), (None, lambda: [watches("max")])])
def test_raising_a_score_is_lowering_its_negative(mode, callbacks):
    def online(monitor, mode, *others):
        Case(Scores).fit(callback := Online({"l2": L2(init=0.05)}, monitor=monitor, mode=mode), *others)
        return callback.values

    def outer(monitor, mode, others):
        seed()
        drmad = DrMAD({"l2": L2(init=0.05)}, monitor=monitor, mode=mode)
        return MetaTrainer(lambda: trainer(*others()), drmad, 3, held_out=0, progress=False).fit(Scores(), *loaders())

    def stopping():
        return [EarlyStopping("val_loss", patience=99) for _ in callbacks()]

    assert relative_error(online("score", mode, *callbacks()), online("val_loss", None, *stopping())) == 0
    raised, lowered = outer("score", mode, callbacks), outer("val_loss", None, stopping)
    assert column(raised, "val_loss") == [-loss for loss in column(lowered, "val_loss")]
    assert (raised.mode, raised.best_step) == ("max", lowered.best_step)
    assert raised.best_step > 0


def test_a_mode_that_contradicts_the_trainer_is_refused():
    with pytest.raises(DrMADError, match="EarlyStopping maximises 'score'"):
        Case(Scores).fit(DrMAD({"l2": L2()}, monitor="score", mode="min"), watches("max"))
    with pytest.raises(DrMADError, match="'min' or 'max'"):
        DrMAD({"l2": L2()}, mode="up")


def everything():
    return TensorDataset(*map(torch.cat, zip(examples(24, 1).tensors, examples(14, 2).tensors)))


class OwnsItsData(Tested):
    train_dataloader, val_dataloader = Module.train_dataloader, Module.val_dataloader


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (Tested, loaders),
        (Tested, Module),
        (OwnsItsData, tuple),
        (Tested, lambda: tuple(loader_of(Rows(*x.dataset.tensors), 6, shuffle=not n) for n, x in enumerate(loaders()))),
    ],
)
def test_refit_is_a_plain_fit_on_all_the_rows_from_the_same_first_weights(model, data):
    result, model, _ = tune(model, data, fit={"refit": True, "resplit": True, "test_dataloaders": val_loader(5)})
    pooled = Case(Tested, lambda: (DataLoader(everything(), 6, shuffle=True), val_loader()))
    expected, _ = pooled.plain_fit(l2_by_hand(result.hyperparameters))
    torch.testing.assert_close(model.state_dict(), expected.state_dict())
    assert result.refit == {"test_loss": pytest.approx(float(expected.loss(examples(5, 2).tensors).detach()))}
    write_report(result, "report.html")
    assert "refit" in Page("report.html").texts


def test_a_refit_trains_as_long_as_early_stopping_let_the_chosen_step():
    seed()
    factory = lambda: trainer(EarlyStopping("val_loss", 10, patience=2), max_steps=90)  # noqa: E731
    MetaTrainer(factory, DrMAD({"l2": L2()}), 1, progress=False).fit(model := Net(), *loaders(), refit=True)
    assert model.trainer.global_step == 12


def test_data_that_cannot_be_pooled_is_refused_before_tuning():
    with pytest.raises(DrMADError, match="refit needs one training"):
        tune(data=lambda: (train_loader(), [val_loader()] * 2), fit={"refit": True}, state_path="state.pt")
    assert not Path("state.pt").exists()


def test_values_carry_their_first_weights():
    result, model, _ = tune(data=lambda: (train_loader(shuffle=False), val_loader()))
    save_values(result.hyperparameters, "values.pt")
    torch.save(result.hyperparameters, "plain.pt")
    assert relative_error(torch.load("plain.pt", weights_only=True), result.hyperparameters) == 0
    values, case = load_values("values.pt"), Case(lambda: seed(5) or Net(), lambda: (train_loader(shuffle=False),))
    with pytest.warns(DrMADWarning, match="other first weights"):
        case.fit(Frozen({"l2": L2()}, values=values))
    again, _ = case.fit(Frozen({"l2": L2()}, values=values, first_weights=True))
    torch.testing.assert_close(again.state_dict(), model.state_dict())
    with pytest.raises(DrMADError, match="carry no first weights"):
        Frozen({"l2": L2()}, values=dict(values), first_weights=True)


@pytest.mark.parametrize(
    ("count", "size", "held"), [(164, 32, 32), (160, 32, 32), (100, 100, 20), (40, 20, 8), (7, 3, 1), (96, 32, 19)]
)
def test_holding_out_makes_only_batches_of_the_loaders_own_sizes(count, size, held):
    sizes, read, differentiated = set(), set(), set()

    class Watches(Net):
        def validation_step(self, batch, batch_idx):
            sizes.add(len(batch[0]))
            watch(self, batch, read, differentiated)

    x, y = examples(count, 2).tensors
    data = train_loader(), DataLoader(TensorDataset(x, y), size)
    result, model, _ = tune(Watches, lambda: data, steps=0, options={"limit_val_batches": 0}, checked=False)
    assert sizes <= {size, count % size}
    assert (len(read - differentiated), len(read)) == (held, count)
    is_held = torch.tensor([float(first) not in differentiated for first in x[:, 0]])
    if size % held == 0:
        assert result.history[0]["held_out_loss"] == pytest.approx(float(model.loss((x[is_held], y[is_held])).detach()))


def test_a_batch_sampler_gives_up_one_of_its_own_batches():
    val = DataLoader(examples(40, 2), None, sampler=BatchSampler(range(40), 20, False))
    result, model, _ = tune(data=lambda: (train_loader(), val), steps=0)
    losses = [float(model.loss(batch).detach()) for batch in val]
    assert [result.history[0]["val_loss"], result.history[0]["held_out_loss"]] == pytest.approx(losses)


class Estimator:
    """As in packages that build the module and the Trainer themselves, and copy what they are given."""

    def __init__(self, keeps_its_module=False):
        self.module = Net() if keeps_its_module else None
        self.keeps_its_module = keeps_its_module

    def fit(self, callbacks):
        self.module = self.module if self.keeps_its_module else Net()
        trainer(*copy.deepcopy(callbacks)).fit(self.module, train_loader(shuffle=False), val_loader())
        return {"loss": self.module.loss(examples(7, 2).tensors).detach(), "name": "text"}


@pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("keeps_its_module", [False, True])
def test_an_estimator_that_owns_its_trainer_is_tuned_as_its_module_would_be(keeps_its_module):
    def tuned(steps):
        seed()
        estimator = Estimator(keeps_its_module)
        tuner = MetaTrainer(None, DrMAD({"l2": L2(init=0.05)}), steps, state_path="state.pt", progress=False)
        return tuner.fit(lambda callback: estimator.fit([callback])), estimator

    tuned(1)
    result, estimator = tuned(3)
    expected, model, _ = tune(
        Tested, lambda: (train_loader(shuffle=False), val_loader(), DataLoader(examples(7, 2), 7))
    )
    for name in ("val_loss", "test_loss"):
        assert column(result, name) == pytest.approx(column(expected, name))
    torch.testing.assert_close(estimator.module.state_dict(), model.state_dict())
    write_report(result, "report.html")


def test_penalties_that_a_functions_model_declares_take_the_default_updates_steps():
    class Declares(DrMADMixin, Net):
        def configure_hyperparameters(self):
            return {"l2": L2()}

    def fit(callback):
        trainer(callback, max_steps=2).fit(Declares(), *loaders())

    assert len(MetaTrainer(None, DrMAD(), patience=None, progress=False).fit(fit).history) == 19


def test_wrong_ways_to_pass_an_estimator_are_named():
    tuner = MetaTrainer(None, DrMAD({"l2": L2()}), 1, optimizer=STILL, progress=False)
    with pytest.raises(DrMADError, match="pass a function that runs one fit"):
        tuner.fit(Estimator(), *loaders())
    with pytest.raises(DrMADError, match="ran no fit with the callback"):
        tuner.fit(lambda callback: Estimator().fit([]))


@pytest.mark.parametrize(("count", "best"), [(100, 2), (None, 2), (3000, 1)])
def test_many_held_out_examples_overrule_a_falling_tuning_loss(count, best):
    state = TuningState({}, {}, [], {}, two_level=True, fingerprints=[{"examples": count}])
    losses = [(0.29, 0.26), (0.28, 0.25), (0.26, 0.27)]
    ranks = [rank_of({"val_loss": v, "held_out_loss": h, "diverged": False}, state, 0.2) for v, h in losses]
    assert ranks.index(min(ranks)) == best
