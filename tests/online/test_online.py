import csv
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import (
    L1,
    L2,
    DrMADError,
    DrMADWarning,
    ExampleWeights,
    Free,
    Online,
    Scale,
    Sharing,
    load_values,
    write_report,
)
from lightning_drmad.online.values.updater import Steering, ValueUpdater
from tests.callbacks.test_checkpoints import KeepsRandomness
from tests.drmad.test_refusals import REFUSED, Counts
from tests.kinds.test_kinds import Weighted
from tests.meta.test_meta_trainer import Shrunk, column
from tests.report.test_report import Page
from tests.support import ridge
from tests.support.cases import CASES, Stream, optimizing
from tests.support.models import WITHOUT_CODE, Case, Net, examples, flat, relative_error, seed, train_loader

pytestmark = pytest.mark.filterwarnings("ignore:The penalty .* was still")


def lasting(steps, model=Net, data=None, **options):
    data = data or (lambda: (train_loader(48), DataLoader(examples(200, 2), 50)))
    return Case(model, data, {"max_steps": steps, "limit_val_batches": 0} | options)


def tuned(case, declared=None, *callbacks, **settings):
    """The ceiling on cost is lifted, since these fits are tiny beside their validation batches."""
    online = Online(declared or {"l2": L2()}, **{"max_cost": math.inf} | settings)
    case.fit(online, *callbacks)
    return online


def logged_rows(logger):
    return list(csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))


def test_the_first_hypergradient_is_the_closed_form_and_is_logged(float64):
    class Notes(Callback):
        def on_train_batch_start(self, trainer, pl_module, *_):
            path.append(pl_module.net.weight[0].detach().clone())

    path, logger, case = [], CSVLogger("."), ridge.ridge(3, 200, rate=0.05)
    tuned(replace(case, options=case.options | {"logger": logger}), {"l2": L2(per="global", init=0.1)}, Notes())
    row = next(row for row in logged_rows(logger) if row["meta/step"] == "1")
    step = int(row["step"])
    system = ridge.hessian(3) + (0.1 + 1 / (0.05 * step)) * torch.eye(3)
    solved = torch.linalg.solve(system, torch.func.grad(ridge.validation_loss)(path[step]))
    assert float(row["meta/hypergradients/l2/mean"]) == pytest.approx(float(-0.1 * solved @ path[0]), rel=1e-8)
    assert float(row["meta/val_loss"]) == pytest.approx(float(ridge.validation_loss(path[step])), rel=1e-8)


def test_useless_columns_get_the_highest_penalties_and_test_loss_falls():
    case, online = lasting(400), Online({"p": L2()}, max_cost=math.inf)
    model, _ = case.fit(online)
    strengths, unseen = online.values["p/net.0.weight"], examples(1000, 7).tensors
    assert strengths[:2].max() < strengths[2:].min()
    assert model.loss(unseen) < 0.85 * case.fit()[0].loss(unseen)


def l1_of_a_wide_table(number, useful, validation_rows):
    """The strengths of 60 inputs, of which the first few are `useful`. Only hypergradients can tell them apart."""

    def rows(count):
        x = torch.randn(count, 60)
        return DataLoader(TensorDataset(x, x[:, :useful].sum(1, True) / useful**0.5 + torch.randn(count, 1)), 40)

    def model():
        seed(number)
        return Net(torch.nn.Linear(60, 1), partial(torch.optim.Adam, lr=0.02))

    return tuned(lasting(300, model, lambda: (rows(80), rows(validation_rows))), {"p": L1(init=0.05)}).values[
        "p/net.weight"
    ]


@pytest.mark.parametrize("number", range(3))
def test_single_values_move_only_where_both_halves_of_validation_bear_it_out(number):
    borne_out, too_few_to_halve = l1_of_a_wide_table(number, 4, 2000), l1_of_a_wide_table(number, 4, 100)
    assert borne_out[:4].mean() < borne_out[4:].mean() - 0.1
    assert too_few_to_halve.std() < 1e-3


def test_noise_that_the_halves_do_not_share_earns_little_trust():
    def trust(shared):
        seed()
        updater, common = ValueUpdater({"p": L1()}, Steering(), leans=False), torch.randn(200)
        own = torch.randn(2, 200)  # each half's sampling noise is the same every time that it is read
        gradients = (shared * common + own[turn % 2] + torch.randn(200) for turn in range(20))
        found = [updater.trust("p", torch.zeros(200), x, torch.ones(200), turn % 2) for turn, x in enumerate(gradients)]
        return found[-1]

    assert trust(0.0) < 0.1 and trust(2.0) > 0.7


def test_a_free_value_reaches_its_known_optimum():
    online = Online()
    model, _ = lasting(400, Shrunk).fit(online)
    assert float(online.values["x"]) == pytest.approx(1, abs=0.05)
    assert model.hyper["x"] == online.values["x"]


def mislabelled():
    x, y = examples(120, 1).tensors
    return DataLoader(TensorDataset(x, torch.cat([-3 * y[:30], y[30:]])), 12, shuffle=True), DataLoader(
        examples(200, 2), 50
    )


def test_example_weights_find_the_wrong_labels():
    weights = tuned(lasting(300, Weighted, mislabelled), {"x": ExampleWeights()}).values["x"].sigmoid()
    assert weights[:30].mean() < 0.2 < 0.5 < weights[30:].mean()


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize("epoch", [2, 6])  # at an update, and inside the window before one
@pytest.mark.parametrize("name", ["adam", "batch norm", "example weights"])
def test_a_resumed_fit_reaches_the_unbroken_result(name, epoch, float64):
    model, more = (Weighted, {"x": ExampleWeights()}) if name == "example weights" else (CASES[name].model, {})
    case = lasting(86, model, lambda: (train_loader(shuffle=False), DataLoader(examples(400, 2), 50)))
    case.options |= {"enable_checkpointing": True, "limit_val_batches": 1.0}
    unbroken, resumed = Online({"l2": L2()} | more), Online({"l2": L2()} | more)
    expected, _ = case.fit(unbroken, KeepsRandomness())
    found, _ = case.fit(resumed, KeepsRandomness(), ckpt_path=f"epoch={epoch}.ckpt", **WITHOUT_CODE)
    assert relative_error(resumed.values, unbroken.values) == 0
    assert relative_error(found.state_dict(), expected.state_dict()) == 0
    assert column(resumed.result, "val_loss") == column(unbroken.result, "val_loss")
    assert relative_error(load_values("epoch=20.ckpt"), unbroken.values) == 0


def first_move(online):
    first, second = (entry["levels"]["l2/net.2.weight"] for entry in online.result.history[:2])
    return first, abs(second - first)


def test_earlier_values_carry_on_at_half_the_pace():
    case, declared = lasting(100), {"l2": L1(init=0.5)}  # the level of an L2 also moves with its weights' norms
    fresh = tuned(case, declared)
    start = {key: torch.full_like(value, math.log(0.5)) for key, value in fresh.values.items()}
    level, move = first_move(fresh)
    assert first_move(tuned(case, {"l2": L1(init=0.1)}, values=start)) == pytest.approx((level, move / 2), rel=1e-4)
    ended = float(fresh.values["l2/net.2.weight"].mean())
    fresh.values = fresh.values
    case.fit(fresh)
    assert first_move(fresh)[0] == ended


@pytest.mark.parametrize(
    "case",
    [
        replace(
            lasting(-1, max_epochs=1000, limit_val_batches=1), callbacks=lambda: [EarlyStopping("val_loss", 9, 30)]
        ),
        lasting(-1, data=lambda: (DataLoader(Stream(48, 1, 0), 6), DataLoader(Stream(60, 2, 0), 20)), max_epochs=31),
    ],
    ids=["early stopping", "unknown length"],
)
def test_a_fit_with_no_known_end_is_tuned_from_early_on(case):
    steps = column(tuned(case).result, "training_steps")
    assert (steps[:3], steps[-1]) == ([0, 21, 42], 248)
    assert len(steps) == 13


def test_updates_are_spread_over_the_planned_steps():
    assert column(tuned(lasting(-1, max_epochs=25)).result, "training_steps") == [*range(0, 170, 7), 200]


def test_a_level_that_is_still_moving_asks_for_another_fit(recwarn):
    with pytest.warns(DrMADWarning, match="still rising.*A few more fits"):
        online = tuned(lasting(400), {"l2": L2(init=1e-12)})
    assert "was still" in online.result.history[-1]["warnings"][0]
    assert tuned(lasting(400), {"l2": L2(init=0.01)}).result.history[-1]["warnings"] == []


def test_a_penalty_that_has_become_negligible_is_not_said_to_be_still_falling():
    def exact():
        inputs = [examples(count, count).tensors[0] for count in (600, 200)]
        return [DataLoader(TensorDataset(x, 5 * x[:, :2]), 50) for x in inputs]

    slow = partial(Net, torch.nn.Linear(8, 2), partial(torch.optim.SGD, lr=0.003))
    assert tuned(lasting(200, slow, exact)).result.history[-1]["warnings"] == []


def test_a_penalty_never_grows_until_descent_diverges():
    class Notes(Callback):
        def on_train_batch_end(self, trainer, *_):
            strongest.append(float(flat(trainer.callbacks[0].values).exp().max()))

    strongest = []

    def noise():
        return tuple(
            DataLoader(TensorDataset(*(t.flip(0) if i else t for i, t in enumerate(examples(n, n).tensors))), 24)
            for n in (24, 400)
        )

    case = lasting(400, optimizing(lambda weights: torch.optim.SGD(weights, lr=0.3)).model, noise)
    online = tuned(case, {"l2": L2(init=0.5)}, Notes())
    assert max(strongest) == pytest.approx(0.5 / 0.3)
    assert online.result.history[-1]["val_loss"] < 0.75


def test_values_stay_within_their_bounds():
    low, high = (tuned(lasting(100), {"l2": L2(init=x, bounds=(0.8 * x, 1.2 * x))}).values for x in (1e-4, 2))
    assert (flat(low).exp().max(), flat(high).exp().min()) == pytest.approx((1.2e-4, 1.6))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda loss: loss * math.nan, "not finite"),
        (lambda loss: loss + (0 * loss).sqrt(), "not finite"),
        (int, "graph"),
    ],
)
def test_a_bad_hypergradient_is_skipped_and_the_fit_goes_on(fault, cause):
    class Faulty(Net):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", fault(self.loss(batch)) if self.global_step == 8 else self.loss(batch))

    with pytest.warns(DrMADWarning, match=f"skipped.*{cause}"):
        result = tuned(lasting(100, Faulty)).result
    assert [entry["training_steps"] for entry in result.history if entry["diverged"]] == [8]
    assert result.history[2]["levels"] == result.history[1]["levels"] != result.history[3]["levels"]


def test_a_fit_too_short_to_tune_and_an_unused_value_are_flagged():
    with pytest.warns(DrMADWarning, match="only 1 updates"):
        tuned(lasting(3))
    with pytest.warns(DrMADWarning, match="used 'x'"):
        assert tuned(lasting(20), {"x": Free(0.3)}).values["x"] == 0.3


@pytest.mark.parametrize("kind", [Scale, Sharing])
def test_other_kinds_are_refused_by_name(kind):
    with pytest.raises(DrMADError, match=f"cannot tune 'x', a {kind.__name__}"):
        Online({"x": kind()})


@pytest.mark.parametrize(
    "cause",
    [
        "no validation data",
        "neither logs nor returns.*'other'",
    ],
)
def test_what_has_no_hypergradient_is_refused_before_the_first_step(cause):
    counts = Counts()
    with pytest.raises(DrMADError, match=cause):
        REFUSED[cause].fit(Online({"l2": L2()}), counts)
    assert counts.batches == 0


def test_the_report_shows_one_fit():
    online = Online({"l2": L2()}, max_cost=math.inf)
    with pytest.raises(DrMADError, match="no result yet"):
        _ = online.result
    case = lasting(100, limit_val_batches=1.0)
    model, _ = case.fit(online)
    assert online.result.history[-1]["val_loss"] == pytest.approx(case.validation_loss(model), rel=1e-5)
    write_report(online.result, "report.html", input_names=list("abcdefgh"))
    texts = Page("report.html").texts
    assert any(text.startswith("Tuned 14 hyperparameters in 21 updates, within 100 training steps") for text in texts)
    assert "untuned" not in texts
