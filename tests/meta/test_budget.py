"""A budget of fits: the user's own comes first, and the model ends with the winner's best weights."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_drmad import (
    L2,
    DrMAD,
    DrMADError,
    DropoutRate,
    Frozen,
    LearningRate,
    MetaTrainer,
    Online,
    save_values,
    write_report,
)
from lightning_drmad.objective.validation_data import HeldOut
from tests.report.test_report import Page
from tests.support.models import Case, Net, mlp, seed, trainer
from tests.support.several import Classifier, classes, labelled, plenty

pytestmark = pytest.mark.filterwarnings("ignore:(The penalty .* was still|The fit had only)")
same = partial(torch.testing.assert_close, rtol=0, atol=0)


class Counts(Callback):
    def __init__(self, ends):
        self.note = lambda model: ends.append({name: x.clone() for name, x in model.state_dict().items()})

    def on_train_end(self, trainer, model):
        self.note(model)


def spend(callback, fits, *, best=False, refit=False, model=Classifier, data=classes, **options):
    """The result, the model, and the last weights of each fit."""

    def new_trainer():
        saving = [ModelCheckpoint(f"fit{len(ends)}", monitor="val_f1", mode="max")] * best
        return trainer(Counts(ends), *saving, max_steps=60, enable_checkpointing=best)

    ends, _ = [], seed()
    tuner = MetaTrainer(new_trainer, callback, fits=fits, progress=False, **options)
    return tuner.fit(model := model(), *data(), refit=refit), model, ends


def test_the_first_fit_is_the_users_own_whatever_is_declared():
    declared = {"lr": LearningRate(), "l2": L2(init=0.5), "dropout": DropoutRate(init=0.5)}
    result, _, ends = spend(Online(declared, monitor="val_f1"), 2)
    same(ends[0], Case(Classifier, classes, {"max_steps": 60}).fit()[0].state_dict())
    assert len(ends) == len(result.history) == 2


@pytest.mark.parametrize("callback", [Online, partial(DrMAD, {"l2": L2(), "lr": LearningRate()})])
def test_the_model_ends_with_the_winners_best_checkpoint_and_its_metrics(callback):
    result, model, ends = spend(callback(monitor="val_f1"), 4, best=True, data=lambda: (*classes(), labelled(100, 3)))
    assert len(ends) == 4 and result.verdict == "better" and result.mode == "max"
    same(model.state_dict(), torch.load(result.checkpoint, weights_only=True)["state_dict"])
    assert result.metrics == pytest.approx(trainer().validate(model, classes()[1], verbose=False)[0])
    assert result.chosen["test_loss"] == pytest.approx(
        trainer().test(model, labelled(100, 3), verbose=False)[0]["loss"]
    )
    write_report(result, "report.html")
    sentence = str(result).splitlines()[1]
    assert sentence.startswith("Tuning helped") and "val_f1" in sentence and sentence in Page("report.html").texts


def test_tuning_that_can_change_nothing_is_unclear():
    result, model, ends = spend(Online({"lr": LearningRate(bounds=(1, 1 + 1e-12))}, monitor="val_f1", average=False), 5)
    assert (result.verdict, result.best_step, len(ends)) == ("unclear", 0, 2)
    same(model.state_dict(), ends[0])


def test_the_untuned_fit_wins_over_tuning_that_does_harm():
    def model():
        return Net(optimizer=partial(torch.optim.Adam, lr=0.02))

    online = Online({"l2": L2(init=50, bounds=(40, 60))}, average=False)
    result, kept, ends = spend(online, 2, model=model, data=plenty)
    assert (result.verdict, result.best_step) == ("worse", 0)
    same(kept.state_dict(), ends[0])
    case = Case(model, plenty, {"max_steps": 60})
    same(case.fit(Frozen({"l2": L2()}, values=result.hyperparameters))[0].state_dict(), ends[0])


def test_the_untuned_fits_average_can_win():
    def model():
        return Net(optimizer=partial(torch.optim.Adam, lr=0.15))

    result, kept, _ = spend(Online({"l2": L2(init=50, bounds=(40, 60))}), 2, model=model, data=plenty)
    assert result.averaged_untuned and result.best_step == 0 and "an average of the untuned" in str(result)
    assert result.metrics["val_loss"] == pytest.approx(Case(data=plenty).validation_loss(kept))
    assert result.metrics["val_loss"] < result.history[0]["scores"]["metrics"]["val_loss"]


def test_the_held_out_examples_steer_nothing():
    def spoiled():
        train, val = classes()
        held = torch.tensor(HeldOut(0.3).mask([20] * 15))
        val.dataset.tensors[1][held] = 1 - val.dataset.tensors[1][held]
        return train, val

    (usual, _, ends), (other, _, other_ends) = (spend(Online(monitor="val_f1"), 4, data=x) for x in (classes, spoiled))
    same(ends, other_ends)
    assert usual.comparison["difference"] > 0 > other.comparison["difference"]


def test_it_resumes_and_can_be_extended():
    whole, expected, _ = spend(Online(monitor="val_f1"), 4)
    spend(Online(monitor="val_f1"), 2, state_path="state.pt")
    resumed, model, _ = spend(Online(monitor="val_f1"), 4, state_path="state.pt")
    same((model.state_dict(), dict(resumed.hyperparameters)), (expected.state_dict(), dict(whole.hyperparameters)))
    assert resumed.comparison == whole.comparison
    with pytest.raises(DrMADError, match="another model or set-up"):
        spend(Online(monitor="val_f1", average=False), 4, state_path="state.pt")


def test_a_refit_is_one_more_fit_on_all_the_data():
    result, model, ends = spend(Online(monitor="val_f1"), 2, refit=True, data=lambda: (*classes(), labelled(100, 3)))
    assert len(ends) == 3 and result.refit["test_loss"] < result.history[0]["test_loss"]
    same(model.state_dict(), ends[-1])


def test_a_function_can_be_the_fit():
    def one_fit(callback):
        trainer(callback, max_steps=60).fit(Classifier(), *classes())

    seed()
    assert MetaTrainer(None, Online(monitor="val_f1"), fits=3, progress=False).fit(one_fit).verdict == "better"


@pytest.mark.parametrize("options", [{"fits": 1}, {"fits": 3, "steps": 2}, {"steps": 2}, {"keep": "last"}])
def test_settings_that_do_not_suit_a_budget_are_named(options):
    with pytest.raises(DrMADError, match="fits"):
        MetaTrainer(trainer, Online(), **options)


def test_values_from_a_file_give_their_rate_and_dropout_to_another_width():
    def wide():
        return Net(
            torch.nn.Sequential(torch.nn.Linear(8, 9), torch.nn.Dropout(0.1), torch.nn.Tanh(), torch.nn.Linear(9, 2))
        )

    Case(lambda: Net(mlp(torch.nn.Dropout(0.1))), plenty, {"max_steps": 60}).fit(online := Online(max_cost=2))
    save_values(online.values, "values.pt")
    with pytest.warns(match="'l2' were tuned on parameters of other sizes"):
        found, _ = Case(wide).fit(Frozen(values="values.pt"))
    carried = {key: value for key, value in online.values.items() if not key.startswith("l2")}
    same(found.state_dict(), Case(wide).fit(Frozen(values=carried))[0].state_dict())
