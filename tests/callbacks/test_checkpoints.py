import copy
import gc
import weakref
from dataclasses import replace

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_drmad import L2, DrMAD, DrMADError, Exact, Frozen, Scale, Shortcut, load_values, save_values
from lightning_drmad.fit.randomness import RandomState
from tests.kinds.test_kinds import Noisy
from tests.support.cases import CASES
from tests.support.models import WITHOUT_CODE, Case, Net, l2_by_hand, relative_error, seed, train_loader, trainer


class KeepsRandomness(ModelCheckpoint):
    """Lightning's checkpoints leave the random state out, so a resumed fit would draw other batches."""

    def __init__(self):
        super().__init__(".", filename="{epoch}", save_top_k=-1)

    def on_train_epoch_start(self, trainer, pl_module):
        super().on_train_epoch_start(trainer, pl_module)
        seed(trainer.current_epoch)


def unshuffled(case):
    def data():
        train, val = case.data()
        return torch.utils.data.DataLoader(train.dataset, 6), val

    return replace(case, data=data, options=case.options | {"max_steps": 24, "enable_checkpointing": True})


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize("reverse", [Exact, Shortcut])
@pytest.mark.parametrize("name", ["adam", "augmentation", "batch norm, accumulated", "one cycle", "lazy modules"])
def test_a_resumed_fit_reverses_to_the_original_first_weights(name, reverse, float64):
    case = unshuffled(CASES[name])
    declared = {"l2": L2(init=0.05)} | ({"scale": Scale(init=1.1)} if name == "adam" else {})
    unbroken, resumed = DrMAD(declared, reverse=reverse()), DrMAD(declared | {"l2": L2(init=9.0)}, reverse=reverse())
    case.fit(unbroken, KeepsRandomness())
    case.fit(resumed, KeepsRandomness(), ckpt_path="epoch=3.ckpt", **WITHOUT_CODE)
    assert relative_error(resumed.hypergradients, unbroken.hypergradients) < 1e-10
    assert resumed.diagnostics.training_steps == 24


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        (lambda: [], "no record"),
        (lambda: [DrMAD({"l2": L2()}, store_batches=True)], "no record"),
        (lambda: [DrMAD({"l2": L2()}, reverse=Exact())], "another reverse method"),
        (lambda: [DrMAD({"l2": L2(per="layer")})], "another model or declaration"),
    ],
)
def test_a_checkpoint_that_cannot_be_reversed_is_refused(first, cause):
    Case(options={"max_steps": 8}).fit(*first())[1].save_checkpoint("fit.ckpt")
    with pytest.raises(DrMADError, match=cause):
        Case().fit(DrMAD({"l2": L2()}), ckpt_path="fit.ckpt")


@pytest.mark.parametrize("weights_only", [False, True])
def test_values_travel_in_checkpoints(weights_only):
    _, fitted = Case(Noisy).fit(DrMAD(values={"gain": torch.tensor(0.7)}))
    fitted.save_checkpoint("fit.ckpt", weights_only=weights_only)
    assert Noisy.load_from_checkpoint("fit.ckpt", **WITHOUT_CODE).hyper["gain"] == 0.7
    assert weights_only or load_values("fit.ckpt")["gain"] == 0.7


def test_frozen_values_train_as_the_penalty_in_the_loss_would():
    values = {"l2/net.0.weight": torch.randn(8) - 3, "l2/net.2.weight": torch.randn(6) - 3}
    save_values(values, "values.pt")
    case = Case(lambda: Net(optimizer=torch.optim.Adadelta), data=lambda: (train_loader(),))
    model, _ = case.fit(Frozen({"l2": L2()}, values=load_values("values.pt")))
    random = RandomState.now()
    torch.testing.assert_close(model.state_dict(), case.plain_fit(l2_by_hand(values))[0].state_dict())
    assert RandomState.now() == random


def test_values_under_another_name_are_refused():
    with pytest.raises(DrMADError, match="Match the names"):
        Case().fit(Frozen({"l2": L2()}, values={"decay/net.0.weight": torch.zeros(8)}))


def test_a_reparametrised_model_loads_into_the_plain_class_and_the_callback_can_be_copied():
    drmad = DrMAD({"scale": Scale(init=2.0)})
    model, _ = Case().fit(drmad)
    plain = Net()
    plain.load_state_dict(model.state_dict())
    assert trainer().validate(plain, Case().data()[1], verbose=False)[0]["val_loss"] == pytest.approx(drmad.val_loss)
    assert relative_error(copy.deepcopy(drmad).hypergradients, drmad.hypergradients) == 0


def test_a_fits_copies_of_the_weights_go_without_the_garbage_collector():
    drmad = DrMAD({"l2": L2()})
    Case().fit(drmad)
    first_weights = weakref.ref(drmad._last_saved["path"]["kept"][0][0][0])
    gc.disable()
    try:
        Case().fit(drmad)
    finally:
        gc.enable()
    assert first_weights() is None
