"""With no `init`, a penalty needs no units and spares idle weights, under `Online` and `MetaTrainer` alike."""

import math
from functools import partial
from statistics import geometric_mean

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import L1, L2, DrMAD, Exact, Frozen, LearningRate, MetaAdam, MetaTrainer, Online
from tests.support.models import Case, Net, examples, flat, relative_error, seed, train_loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")


def online(model, data, steps, kind):
    callback = Online({"p": kind})
    trainer(callback, max_steps=steps, limit_val_batches=0).fit(model, *data)
    return callback.result


def meta_trainer(model, data, steps, kind, others=None, **options):
    drmad = DrMAD({"p": kind} | (others or {}), reverse=Exact() if others else None)
    factory = partial(trainer, max_steps=steps, limit_val_batches=0)
    return MetaTrainer(factory, drmad, 2, progress=False, **options).fit(model, *data)


class InUnits(Net):
    def __init__(self, unit):
        super().__init__(optimizer=partial(torch.optim.Adam, lr=0.02, eps=1e-30))
        self.unit = unit

    def loss(self, batch):
        return self.unit * super().loss(batch)


def few_rows():
    return train_loader(48), DataLoader(examples(100, 2), 10)


@pytest.mark.parametrize(
    ("tuner", "kind", "units"),
    [
        (online, L2, (0.001, 1000)),
        (online, L1, (0.001, 1000)),
        (meta_trainer, L2, (0.001, 1000)),
        (partial(meta_trainer, optimizer=partial(MetaAdam, lr=0.1)), L1, (1000,)),
        (partial(meta_trainer, others={"lr": LearningRate()}), L2, (0.001,)),
    ],
    ids=["online", "online with L1", "meta", "own optimizer", "beside another kind"],
)
def test_the_unit_of_the_loss_changes_nothing_under_adam(tuner, kind, units, float64):
    def tuned(unit):
        seed()
        model = InUnits(unit)
        last = tuner(model, few_rows(), 100, kind()).history[-1]
        return dict(model.state_dict()), last["val_loss"] / unit

    weights, loss = tuned(1.0)
    assert loss < 0.99 * Case(partial(InUnits, 1.0), few_rows, {"max_steps": 100}).fit()[1].callback_metrics["val_loss"]
    for unit in units:
        other_weights, other_loss = tuned(unit)
        assert relative_error(other_weights, weights) < 1e-3
        assert other_loss == pytest.approx(loss, rel=1e-3)


class Words(Net):
    def __init__(self):
        words = nn.Embedding(60, 4)
        nn.init.normal_(words.weight, std=0.05)
        super().__init__(nn.Sequential(words, nn.Flatten(), nn.Linear(12, 2)), partial(torch.optim.Adam, lr=0.01))


def texts():
    """Words 20 to 59 never occur."""
    x, y = torch.randint(20, (120, 3)), torch.randn(120, 2)
    return [DataLoader(TensorDataset(*part), 10) for part in zip(x.split(60), y.split(60))]


@pytest.mark.parametrize("tuner", [online, meta_trainer])
def test_unseen_words_keep_their_embeddings_unless_the_user_asks_otherwise(tuner):
    def first_and_last(kind):
        seed()
        model = Words()
        first = model.net[0].weight.detach().clone()
        return first, model.net[0].weight.detach(), tuner(model, texts(), 80, kind)

    first, last, result = first_and_last(L2())
    assert torch.equal(last[20:], first[20:])
    assert result.hyperparameters["p/net.0.weight"][:20].exp().min() > 1e-4
    for taken_at_its_word in (L2(init=1e-3), L2(towards="zero")):
        first, last, _ = first_and_last(taken_at_its_word)
        assert last[20:].norm() < 0.1 * first[20:].norm()


@pytest.mark.parametrize("per", ["layer", "global"])
def test_one_strength_for_a_whole_embedding_does_not_erase_its_unseen_words(per):
    seed()
    model = Words()
    first = model.net[0].weight.detach().clone()
    online(model, texts(), 80, L2(per=per))
    torch.testing.assert_close(model.net[0].weight[20:], first[20:])


def test_small_exact_targets_are_fitted_as_well_as_by_the_plain_fit():
    def data():
        inputs = [examples(count, count).tensors[0] for count in (320, 200)]
        return [DataLoader(TensorDataset(x, 0.03 * x[:, :2].sin()), 32) for x in inputs]

    def loss(number, *callbacks):
        def model():
            seed(number)
            return Net(optimizer=partial(torch.optim.Adam, lr=0.003))

        return Case(model, data, {"max_steps": 400}).fit(*callbacks)[0].loss((x, 0.03 * x[:, :2].sin())).item()

    x = examples(1000, 7).tensors[0]
    assert geometric_mean(loss(number, Online({"p": L2()})) / loss(number) for number in range(4)) < 1.03


def test_step_0_is_the_plain_fit():
    seed()
    model = Net()
    result = MetaTrainer(trainer, DrMAD({"p": L2()}), 0, progress=False).fit(model, *Case().data())
    torch.testing.assert_close(model.state_dict(), Case().fit()[0].state_dict(), rtol=0, atol=0)
    assert result.history[0]["warnings"] == []


def test_a_fit_too_short_to_measure_a_start_is_still_tuned():
    history = meta_trainer(Net(), few_rows(), 1, L2()).history
    assert history[1]["value_mean"] == pytest.approx(math.log(1e-3))
    assert history[2]["value_mean"] != history[1]["value_mean"]


@pytest.mark.parametrize("callback", [Frozen, DrMAD])
def test_callbacks_that_move_no_value_keep_their_released_start(callback):
    Case().fit(applied := callback({"p": L2()}))
    torch.testing.assert_close(flat(applied.values).exp(), torch.full((14,), 1e-3))
