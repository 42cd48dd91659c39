"""Tuning sees validation batches as the user's loader makes them."""

import multiprocessing.process
from functools import partial

import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import L2, DrMAD, MetaTrainer, Online
from tests.support.models import Case, Net, examples, seed, train_loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore:The penalty .* was still")
ROWS, SIZE = 400, 8


def numbered(scale=0.0):
    """Validation rows that carry their own numbers. With a `scale`, the targets rise from the first row to the last."""
    x, y = examples(ROWS, 2).tensors
    numbers = torch.arange(ROWS)[:, None] * torch.tensor([1, -1])  # their mean is 0, so they do not look sorted
    return DataLoader(TensorDataset(x, y + scale * torch.linspace(-1, 1, ROWS)[:, None], numbers), SIZE)


class Watches(Net):
    """Notes the rows of each validation batch that is differentiated in the middle or at the end of training."""

    def __init__(self, seen):
        super().__init__()
        self.note = lambda step, rows: seen.setdefault(step, []).append(rows)

    def validation_step(self, batch, batch_idx):
        loss = self.validation_loss(*batch[:2], batch_idx)
        if loss.requires_grad and self.global_step > 2:
            self.note(self.global_step, batch[2][:, 0].tolist())
        self.log("val_loss", loss)

    def validation_loss(self, x, y, batch_idx):
        return self.loss((x, y))


class Pairs(Watches):
    def validation_loss(self, x, y, batch_idx):
        errors = self.net(x) - y
        return (errors[::2] - errors[1::2]).square().mean()


class CarriesState(Watches):
    def validation_loss(self, x, y, batch_idx):
        loss = (self.net(x) - y - (self.carried if batch_idx else 0)).square().mean()
        self.carried = y.mean()
        return loss


def is_the_loaders_own(rows):
    return rows[0] % SIZE == 0 and rows == list(range(rows[0], rows[0] + SIZE))


def samples_of_online(model, val=numbered):
    seen = {}
    case = Case(partial(model, seen), lambda: (train_loader(), val()), {"max_steps": 200, "limit_val_batches": 0})
    case.fit(online := Online({"l2": L2()}))
    assert not any(entry["diverged"] for entry in online.result.history)
    return [seen[entry["training_steps"]] for entry in online.result.history[1:-1]]


@pytest.mark.parametrize("model", [Watches, Pairs])
def test_online_takes_whole_batches_from_all_over_the_set(model):
    samples = samples_of_online(model)
    assert all(is_the_loaders_own(rows) for sample in samples for rows in sample)
    assert max(map(len, samples)) < ROWS / SIZE / 2
    assert len({rows[0] for sample in samples for rows in sample}) > 4 * len(samples[0])


def test_online_takes_the_first_batches_in_order_if_the_model_carries_state():
    for sample in samples_of_online(CarriesState):
        rows = [row for batch in sample for row in batch]
        assert rows == list(range(len(rows)))


@pytest.mark.parametrize("model", [Watches, Pairs, CarriesState])
def test_holding_out_regroups_rows_only_if_that_leaves_the_objective_as_it_is(model):
    seed()
    seen = {}
    tuned, factory = model(seen), partial(trainer, max_steps=30, limit_val_batches=0)
    result = MetaTrainer(factory, DrMAD({"l2": L2()}), 1, progress=False).fit(tuned, train_loader(), numbered())
    batches, best = [rows for sample in seen.values() for rows in sample], result.history[result.best_step]
    assert all(map(is_the_loaders_own, batches)) == (model is not Watches)
    (logged,) = trainer().validate(tuned, numbered(), verbose=False)
    assert 0.8 * best["val_loss"] + 0.2 * best["held_out_loss"] == pytest.approx(logged["val_loss"], rel=1e-5)
    if model is CarriesState:
        assert max(map(max, batches)) == 0.8 * ROWS - 1


@pytest.mark.parametrize("tuner", ["online", "meta"])
def test_batches_of_one_length_stay_together(tuner):
    class Sequences(Net):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss((batch[0].mean(1), batch[1])))

    rows = [(x.expand(1 + i // 5, -1), y) for i, (x, y) in enumerate(examples(100, 2))]
    data = train_loader(), DataLoader(rows, 5)
    if tuner == "online":
        trainer(online := Online({"l2": L2()}), max_steps=60).fit(Sequences(), *data)
        history = online.result.history
    else:
        history = MetaTrainer(trainer, DrMAD({"l2": L2()}), 2, progress=False).fit(Sequences(), *data).history
    assert len(history) > 2
    assert all(entry["val_loss"] and not entry["diverged"] for entry in history)


def test_a_set_that_is_sorted_by_class_is_sampled_from_end_to_end():
    samples = samples_of_online(Watches, partial(numbered, 3.0))
    assert all(abs(sum(rows[0] for rows in sample) / len(sample) / ROWS - 0.5) < 0.1 for sample in samples)
    assert all(len({rows[0] * 10 // ROWS for rows in sample}) == 10 for sample in samples)


class TwoSources(Net):
    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        parts = [part for part in batch.values() if part is not None] if isinstance(batch, dict) else [batch]
        self.log("val_loss", sum(map(self.loss, parts)), batch_size=5)


@pytest.mark.parametrize("mode", ["min_size", "max_size", "max_size_cycle", "sequential"])
@pytest.mark.parametrize("callback", [Online, DrMAD])
def test_a_combined_loader_gives_the_figure_that_lightning_logs(callback, mode):
    def data():
        return train_loader(), CombinedLoader(
            {"a": DataLoader(examples(40, 2), 5), "b": DataLoader(examples(20, 3), 5)}, mode
        )

    tuner = callback({"l2": L2(init=0.01)})
    _, fitted = Case(TwoSources, data, {"max_steps": 40}).fit(tuner)
    found = tuner.result.history[-1]["val_loss"] if callback is Online else tuner.val_loss
    logged = [float(x) for x in fitted.callback_metrics.values()]
    assert found == pytest.approx((2 * logged[0] + logged[1]) / 3 if mode == "sequential" else logged[0], rel=1e-5)


def test_workers_are_not_started_again_for_each_update(monkeypatch):
    def workers_and_updates(steps):
        started.clear()
        val = DataLoader(examples(60, 2), 6, num_workers=1)
        online = Online({"l2": L2()}, max_cost=50)
        Case(data=lambda: (train_loader(), val), options={"max_steps": steps, "limit_val_batches": 0}).fit(online)
        return len(started), len(online.result.history) - 2

    started, start = [], multiprocessing.process.BaseProcess.start
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", lambda self: (started.append(1), start(self)))
    (workers, few), (same_workers, many) = workers_and_updates(8), workers_and_updates(50)
    assert many > 4 * few
    assert same_workers == workers
