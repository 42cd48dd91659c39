"""The updates follow the real fit, and their work has a ceiling."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelPruning
from torch import nn
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

from lightning_drmad import L2, DrMADError, DrMADWarning, Online
from tests.meta.test_meta_trainer import column
from tests.online.test_online import lasting
from tests.support.models import Case, Net, examples, mlp, train_loader, val_loader

pytestmark = pytest.mark.filterwarnings("ignore:The penalty .* was still")


def tuned(case, *callbacks, **settings):
    case.fit(online := Online({"l2": L2()}, **settings), *callbacks)
    return online


def deep():
    return Net(mlp(*(layer for _ in range(2) for layer in (nn.Tanh(), nn.Linear(6, 6)))))


def added_work(steps, accumulated=1, declared=None, **settings):
    """All the arithmetic that the callback adds, over training's; and the number of its updates."""

    def flops(*callbacks):
        with FlopCounterMode(display=False) as counter:
            case.fit(*callbacks)
        return counter.get_total_flops()

    def data():
        return train_loader(48), DataLoader(examples(60, 2), 6)

    case = lasting(steps, model=deep, data=data, accumulate_grad_batches=accumulated)
    training, online = flops(), Online(declared, **settings)
    case.options |= {"limit_val_batches": 1.0, "num_sanity_val_steps": 0}
    return (flops(online) - flops()) / training, column(online.result, "event").count("update")


@pytest.mark.filterwarnings("ignore:.*hardly tuned")
@pytest.mark.parametrize(
    ("steps", "accumulated", "declared"),
    [(100, 1, {"l2": L2()}), (100, 2, {"l2": L2()}), (100, 1, None), (160, 1, None)],
)
def test_max_cost_covers_all_added_work(steps, accumulated, declared):
    work, _ = added_work(steps, accumulated, declared, max_cost=0.5)
    assert 0.25 < work <= 0.5


@pytest.mark.filterwarnings("ignore:.*hardly tuned")
def test_a_large_models_copies_count_as_work():
    def with_a_table(*, trained):
        model = Net()
        model.table = nn.Parameter(torch.zeros(2**11 + 1, 2**11), requires_grad=trained)
        return model

    models = Net, partial(with_a_table, trained=False), partial(with_a_table, trained=True)
    small, frozen, large = (len(tuned(lasting(300, model)).result.history) - 2 for model in models)
    assert 0 < large <= small / 2 and frozen == small


@pytest.mark.slow
def test_a_long_fit_adds_about_a_tenth():
    """Counted in the examples that pass through the model, since counting arithmetic is slow."""

    class Counts(Net):
        def loss(self, batch):
            passes.append(len(batch[0]))
            return super().loss(batch)

    passes = []
    result = tuned(lasting(5000, Counts, lambda: (train_loader(600), DataLoader(examples(2000, 2), 6)))).result
    assert (sum(passes) - 2000) / 6 <= 1.12 * 5000
    assert len(result.history) > 12
    assert result.history[-2]["training_steps"] > 2500


@pytest.mark.slow
def test_max_cost_moves_the_ceiling():
    (low, few), (high, many) = (added_work(200, 1, {"l2": L2()}, max_cost=cost) for cost in (0.25, 2))
    assert low <= 0.25 < 1 < high <= 2
    assert many > 3 * few
    with pytest.raises(DrMADError, match="max_cost is a positive fraction"):
        Online({"l2": L2()}, max_cost=0)


def test_a_ceiling_that_leaves_too_few_updates_is_named_as_the_cause():
    with pytest.warns(DrMADWarning, match="only 0 updates.*max_cost"):
        tuned(lasting(200), max_cost=0.1)


class StopsAtStep200(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step >= 200


@pytest.mark.parametrize("length", [{"max_steps": 10**6}, {"max_epochs": 1000}, {"max_epochs": -1}])
def test_a_fit_that_ends_far_before_its_cap_is_tuned(length):
    result = tuned(lasting(-1, **length), StopsAtStep200()).result
    assert len(result.history) > 7
    assert result.history[-2]["training_steps"] > 160


def test_updates_follow_a_training_set_that_grows():
    class Grows(Net):
        def train_dataloader(self):
            return train_loader(min(60, 6 * (1 + self.current_epoch)))

        def val_dataloader(self):
            return val_loader()

    case = Case(Grows, tuple, {"max_steps": -1, "max_epochs": 25, "reload_dataloaders_every_n_epochs": 1})
    *_, last_update, end = column(tuned(case).result, "training_steps")
    assert last_update > 0.7 * end


def test_a_model_that_is_pruned_as_it_trains_is_tuned():
    online = tuned(lasting(80), ModelPruning("l1_unstructured", amount=0.03, parameter_names=["weight"]), max_cost=5)
    assert len(online.result.history) > 8
    assert not any(column(online.result, "diverged"))
    assert all(value.std() > 0 and torch.isfinite(value).all() for value in online.values.values())
