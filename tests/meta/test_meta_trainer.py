import gc
import math
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader

from lightning_drmad import (
    L2,
    DrMAD,
    DrMADError,
    DrMADMixin,
    DrMADWarning,
    Exact,
    Free,
    Frozen,
    MetaAdam,
    MetaTrainer,
    Scale,
    Shortcut,
    SignDescent,
    compare_to_exact,
)
from tests.support.cases import CASES, KeepsBooks, Module
from tests.support.models import Case, Net, cosine, examples, flat, loaders, relative_error, seed, train_loader, trainer


class Tested(Net):
    __test__ = False

    def test_step(self, batch, batch_idx):
        self.log("test/loss", self.loss(batch))


def tune(
    model=Net, data=loaders, declared=None, reverse=None, steps=3, options=None, fit=None, checked=True, **settings
):
    seed()
    model, data = model(), data()
    drmad = DrMAD(declared or {"l2": L2(init=0.05)}, reverse=reverse, self_check=checked)
    tuner = MetaTrainer(lambda: trainer(**options or {}), drmad, steps, progress=False, **settings)
    return tuner.fit(model, *(data if isinstance(data, tuple) else [data]), **fit or {}), model, drmad


def column(result, name):
    return [entry[name] for entry in result.history]


STILL = partial(torch.optim.SGD, lr=0)


@pytest.mark.parametrize(
    "name", ["batch norm", "dropout", "epoch and step", "loader's generator", "data module", "several training loaders"]
)
def test_every_step_restarts_from_the_same_state(name):
    result, _, _ = tune(
        CASES[name].model, CASES[name].data, declared={"l2": L2(init=1e-3), "s": Scale(init=2)}, optimizer=STILL
    )
    assert column(result, "step") == [0, 1, 2, 3]
    assert len(set(column(result, "val_loss"))) == 1
    assert result.best_step == 0


def test_lazy_modules_restart_from_their_first_weights():
    def lazy():
        return Net(torch.nn.Sequential(torch.nn.LazyLinear(6), torch.nn.LazyBatchNorm1d(), torch.nn.LazyLinear(2)))

    def data():
        return train_loader(shuffle=False), loaders()[1]

    result, _, _ = tune(lazy, data, optimizer=STILL, options={"num_sanity_val_steps": 0})
    assert len(set(column(result, "val_loss"))) == 1


def test_the_model_ends_with_the_best_steps_weights():
    result, model, drmad = tune(steps=8)
    losses = [0.8 * entry["val_loss"] + 0.2 * entry["held_out_loss"] for entry in result.history]
    assert result.best_step == losses.index(min(losses))
    assert min(column(result, "val_loss")) < result.history[0]["val_loss"]
    assert relative_error(drmad.values, result.hyperparameters) == 0
    again, _ = Case().fit(Frozen({"l2": L2()}, values=result.hyperparameters))
    torch.testing.assert_close(model.state_dict(), again.state_dict())


def watch(model, batch, read, differentiated):
    """A validation step that notes the rows it reads, and those that a backward pass reaches."""
    read.update(rows := batch[0][:, 0].float().tolist())
    if (loss := model.loss(batch)).requires_grad:
        loss.register_hook(lambda _: differentiated.update(rows))
    model.log("val_loss", loss)


def test_held_out_and_test_examples_reach_no_hypergradient():
    differentiated, read = set(), set()

    class Watches(Tested):
        def validation_step(self, batch, batch_idx):
            watch(self, batch, read, differentiated)

    settings = {"options": {"limit_val_batches": 0}, "held_out": 0.3, "checked": False}
    result, _, _ = tune(Watches, lambda: (*loaders(), DataLoader(examples(9, 4), 4)), **settings)
    assert (len(differentiated), len(read)) == (10, 14)
    assert column(result, "val_loss") == column(tune(Tested, **settings)[0], "val_loss")
    assert len(set(column(result, "test_loss"))) == 4


def test_resplit_deals_anew_and_keeps_the_held_out_examples_apart():
    trained, read, differentiated = [], [], set()

    class Watches(Net):
        def on_train_start(self):
            trained.append({float(x[0]) for x, _ in self.trainer.train_dataloader.dataset})
            read.append(set())

        def validation_step(self, batch, batch_idx):
            watch(self, batch, read[-1], differentiated)

    tune(Watches, Module, options={"limit_val_batches": 0}, fit={"resplit": True}, checked=False)
    held = read[0] - differentiated
    assert len({frozenset(rows) for rows in trained}) == 4
    assert all(len(rows) == 24 and not rows & held for rows in trained)
    assert len(held) == 3
    assert all(held <= rows for rows in read[2:5])  # the others are the warm start and the closing fit


def test_a_data_modules_generator_and_hooks_survive_restarts_and_resplits():
    class Dealing(Module):
        def __init__(self):
            super().__init__()
            self.generator = torch.Generator().manual_seed(0)

        def train_dataloader(self):
            return DataLoader(examples(24, 1), 6, shuffle=True, generator=self.generator)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch[0], batch[1]

    fixed = column(tune(data=Dealing, optimizer=STILL)[0], "val_loss")
    assert fixed == [tune(data=Dealing, steps=0, fit={"resplit": True})[0].history[0]["val_loss"]] * 4


def test_resplit_deals_once_from_hooks_that_split_at_random():
    class Splits(Module):
        def train_dataloader(self):
            rows, self.rest = torch.utils.data.random_split(examples(40, 1), [24, 16])
            return DataLoader(rows, 6)

        def val_dataloader(self):
            return DataLoader(self.rest, 4)

    class Watches(Net):
        def on_validation_start(self):
            loaders = self.trainer.train_dataloader, self.trainer.val_dataloaders
            distinct.append(len({float(x[0]) for loader in loaders if loader for x, _ in loader.dataset}))

    distinct = []
    tune(Watches, Splits, steps=1, fit={"resplit": True}, options={"num_sanity_val_steps": 0})
    assert set(distinct) == {40}


def test_one_unsplittable_batch_falls_back_to_the_validation_loss():
    with pytest.warns(DrMADWarning, match="too few"):
        result, _, _ = tune(data=lambda: (train_loader(), DataLoader([examples(9, 2).tensors], None)))
    assert result.best_step == column(result, "val_loss").index(min(column(result, "val_loss")))


def test_patience_stops_a_run_that_gains_nothing():
    assert column(tune(steps=30, patience=2, optimizer=STILL)[0], "step") == [0, 1, 2]


class Shrunk(DrMADMixin, Net):
    """Training pulls a weight to the value x, and validation wants it at 1."""

    def configure_hyperparameters(self):
        return {"x": Free(0.0)}

    def training_step(self, batch, batch_idx):
        return (self.net[2].bias - self.hyper["x"]).square().sum() * (math.nan if self.hyper["x"] > 5 else 1)

    def validation_step(self, batch, batch_idx):
        return (self.net[2].bias - 1).square().sum() + 0 * self.net[0].weight.sum()


def test_the_default_optimizer_finds_a_known_optimum():
    result, model, _ = tune(Shrunk, declared={"x": Free(0.0)}, steps=15, options={"max_steps": 40})
    assert float(result.hyperparameters["x"]) == pytest.approx(1, abs=0.05)
    assert model.hyper["x"] == result.hyperparameters["x"]


def test_a_diverged_step_rolls_back_and_carries_on():
    result, _, _ = tune(Shrunk, declared={"x": Free(0.0)}, steps=5, optimizer=partial(SignDescent, lr=6))
    assert column(result, "value_mean")[:4] == [0, 6, 3, 1.5]
    assert column(result, "diverged")[:4] == [False, True, True, False]
    assert result.history[1]["val_loss"] is None
    assert abs(result.history[4]["value_mean"] - 1.5) == 1.5
    assert result.best_step in (3, 5)


def test_values_stay_within_their_bounds():
    result, _, _drmad = tune(declared={"l2": L2(init=0.05, bounds=(0.04, 0.06))}, steps=2, held_out=0)
    strengths = flat(result.hyperparameters).exp()
    assert 0.04 - 1e-6 <= strengths.min() < 0.045
    assert strengths.max() <= 0.06 + 1e-6


def test_shrinkage_keeps_what_a_layer_agrees_on_and_limits_the_rest():
    start = torch.tensor([5.0, -3.0, 0.0, 1.0])
    value = start.clone()
    optimizer = MetaAdam([value], lr=0.1, shrinkage=0.2)
    for _ in range(100):
        value.grad = torch.tensor([1.0, 1.0, 1.0, -1.0])
        optimizer.step()
    change = value - start
    assert change.mean() == pytest.approx(-5, rel=1e-4)
    assert change[3] - change[0] == pytest.approx(2 * 0.1 / 0.2, rel=1e-4)


@pytest.mark.parametrize("reverse", [Shortcut, Exact])
@pytest.mark.slow
def test_memory_is_flat_over_30_steps(reverse):
    counts = []

    def counting(values):
        if len(counts) in (5, 29):
            counts.append(sum(type(item) in (torch.Tensor, torch.nn.Parameter) for item in gc.get_objects()))
        else:
            counts.append(None)
        return MetaAdam(values)

    tune(KeepsBooks, reverse=reverse(), steps=30, patience=None, optimizer=counting, options={"max_steps": 4})
    assert counts[29] <= counts[5] + 10


def test_a_factory_that_reuses_objects_is_refused():
    used, stopping = trainer(), EarlyStopping("val_loss")
    for factory, cause in ((lambda: used, "used Trainer"), (lambda: trainer(stopping), "used EarlyStopping")):
        with pytest.raises(DrMADError, match=cause):
            MetaTrainer(factory, DrMAD({"l2": L2()}), 1, progress=False).fit(Net(), *loaders())


def test_compare_to_exact_reports_the_cosine_and_keeps_the_weights():
    seed()
    model, options = Net(), {"max_steps": 60}
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    found = compare_to_exact(
        lambda: trainer(**options), DrMAD({"l2": L2()}, reverse=Shortcut(waypoints=2)), model, *loaders()
    )
    pair = [DrMAD({"l2": L2()}, reverse=reverse) for reverse in (Shortcut(waypoints=2), Exact())]
    for drmad in pair:
        Case(options=options).fit(drmad)
    assert found.cosine == pytest.approx(cosine(*(drmad.hypergradients for drmad in pair)), abs=1e-6)
    assert found.cosine < 0.9999
    assert relative_error(model.state_dict(), before) == 0


def test_one_enormous_hypergradient_does_not_freeze_the_values():
    value = torch.zeros(2)
    optimizer = MetaAdam([value], shrinkage=0)
    for size in [1e-3, 1e30, *[1e-3] * 28]:
        before, value.grad = value.clone(), torch.full((2,), size)
        optimizer.step()
    assert (before - value > 0.1).all()


@pytest.mark.parametrize("optimizer", [None, MetaAdam])
@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.slow
def test_the_comparison_measures_the_hypergradient_that_the_outer_loop_tunes_with(optimizer):
    def started(reverse=None):
        seed()
        return partial(trainer, max_steps=330, limit_val_batches=0), DrMAD({"l2": L2(init=0.05)}, reverse=reverse)

    def step_zero(reverse):
        factory, drmad = started(reverse)
        MetaTrainer(factory, drmad, 0, optimizer=optimizer, held_out=0, progress=False).fit(Net(), *loaders())
        return drmad.hypergradients

    comparison = compare_to_exact(*started(), Net(), *loaders(), optimizer=optimizer)
    found, exact = step_zero(Shortcut()), step_zero(Exact())
    assert comparison.cosine == pytest.approx(cosine(found, exact), abs=1e-6)
    assert comparison.norm_ratio == pytest.approx(float(flat(found).norm() / flat(exact).norm()), abs=1e-5)
