"""Set-ups that would give a wrong hypergradient are refused by name, and early."""

import math
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy
from torch import nn, optim
from torch.autograd.function import once_differentiable
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMAD, DrMADError, DrMADMixin, DrMADWarning, Exact, Free, LearningRate, Shortcut
from lightning_drmad.fit.refusals import refuse_to_train
from tests.support.cases import Augmented, Flips, network, optimizing, training_on
from tests.support.habits import layer, validating, with_methods
from tests.support.models import Case, Net, l2_by_hand, loaders, mlp, train_loader, trainer
from tests.support.optimizers import LooksTwice, SetsItsOwnRate, TrustRatio, Wrapper
from tests.support.packages import needs


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient


class CachedSlope(torch.autograd.Function):
    """Its first derivative is right and its second silently wrong."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = x.cos()
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.slope * gradient


def ctc(self, batch, batch_idx):
    scores = self.net[0](batch[0]).view(-1, 1, 6).log_softmax(2)
    return self.loss(batch) + nn.functional.ctc_loss(scores, torch.tensor([[1, 2]]), [len(scores)], [2])


def clamp_weights(self, *_):
    self.net[0].weight.data.clamp_(-0.2, 0.2)


def scale_gradient(self):
    self.net[0].weight.grad.mul_(0.5)


def moving_average(self, batch, batch_idx):
    loss = self.loss(batch)
    self.average = 0.9 * getattr(self, "average", 1.0) + 0.1 * loss.item()
    return loss / self.average


class Manual(Net):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False


class Teacher(Net):
    def __init__(self):
        super().__init__()
        self.teacher = mlp().requires_grad_(False)

    def on_train_batch_end(self, *_):
        self.teacher[0].weight.data.lerp_(self.net[0].weight.data, 0.01)


REFUSED = {
    "Manual optimization": Case(Manual),
    "LBFGS": optimizing(optim.LBFGS),
    "Wrapper cannot be reversed: it wraps another optimizer": optimizing(Wrapper),
    "sets its own rate": optimizing(partial(SetsItsOwnRate, lr=0.1)),
    "several times in one step": optimizing(partial(LooksTwice, lr=0.1)),
    "TrustRatio cannot be reversed: it leaves torch": optimizing(partial(TrustRatio, read=float)),
    "StochasticWeightAveraging": Case(options={"max_epochs": 3}, callbacks=lambda: [StochasticWeightAveraging(0.1)]),
    "EMAWeightAveraging": Case(callbacks=lambda: [needs("EMAWeightAveraging")()]),
    "teacher.0.weight was frozen": Case(Teacher),
    "Cube is once_differentiable": layer(Cube.apply),
    "no second derivative.*ctc": with_methods(training_step=ctc),
    "Hessian-vector product": layer(CachedSlope.apply),
    "finite difference.*NumPy": layer(lambda x: x * torch.from_numpy(x.detach().numpy()).sigmoid()),
    "spectral normalisation": network(lambda: mlp(nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6)))),
    "moving average": with_methods(training_step=moving_average),
    "not repeatable.*store_batches": Case(data=training_on(lambda: DataLoader(Augmented(own_generator=True), 6))),
    "hook changes the batch": Case(callbacks=lambda: [Flips()]),
    "hook may change gradients": with_methods(on_after_backward=scale_gradient),
    "not what SGDRule predicts": with_methods(on_train_batch_end=clamp_weights),
    "bfloat16": Case(options={"precision": "bf16-true"}),
    "dataloader_iter": with_methods(training_step=lambda self, dataloader_iter: None),
    "no validation data": Case(data=lambda: (train_loader(),)),
    "no validation_step": with_methods(validation_step=LightningModule.validation_step),
    "neither logs nor returns.*'other'": validating(lambda self, loss: self.log("other", loss)),
    "neither logs nor returns the monitored value 'typo'": Case(drmad={"monitor": "typo"}),
    "no graph.*math": with_methods(
        training_step=lambda self, batch, _: self.loss(batch) if self.training else None,
        validation_step=lambda self, batch, _: self.log("val_loss", math.sqrt(self.loss(batch))),
    ),
    "gradient of the monitored value": validating(lambda self, loss: loss + float(loss)),
    "training loss is not finite": with_methods(training_step=lambda self, batch, _: self.loss(batch) * torch.nan),
    "no optimizer step": Case(options={"max_steps": 0}),
}


class Counts(Callback):
    batches = 0

    def on_train_batch_end(self, *_):
        self.batches += 1


@pytest.mark.parametrize("reverse", [Shortcut, Exact])
@pytest.mark.parametrize("cause", REFUSED)
def test_refused_by_name_within_two_steps(cause, reverse):
    counts = Counts()
    with pytest.raises(DrMADError, match=cause):
        REFUSED[cause].fit(DrMAD({"l2": L2()}, reverse=reverse(), **REFUSED[cause].drmad), counts)
    assert counts.batches <= 2


@pytest.mark.parametrize("strategy", [FSDPStrategy, DeepSpeedStrategy])
def test_sharding_strategies_are_refused(strategy):
    sharded = trainer()
    sharded._accelerator_connector.strategy = object.__new__(strategy)  # neither can be built without a GPU
    with pytest.raises(DrMADError, match=strategy.__name__):
        refuse_to_train(sharded, Net())


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: {"l2": L2(params="decoder.*")}, r"'decoder.\*' matches no .*net.0.weight"),
        (lambda: {"l2": L2(per="row")}, "not a grouping"),
        (lambda: {"l2": L2(init=0)}, "positive"),
        (lambda: {"l2": L2(bounds=(1, 0.1))}, "lower < upper"),
        (lambda: {"a/b": L2()}, "no '/'"),
        (lambda: {"x": torch.ones(1)}, "Free"),
        (lambda: None, "No hyperparameters"),
        (lambda: {"rate": LearningRate()}, r"Exact\(\)"),
    ],
)
def test_bad_declarations_are_refused(declare, cause):
    with pytest.raises(DrMADError, match=cause):
        Case().fit(DrMAD(declare()))


def test_a_used_trainer_is_refused():
    model, used = Case().fit(DrMAD({"l2": L2()}))
    with pytest.raises(DrMADError, match="has been used"):
        used.fit(model, *loaders())


@pytest.mark.parametrize("reverse", [Shortcut, Exact])
def test_a_free_value_that_is_never_used_is_flagged_early_and_refused(reverse):
    with pytest.warns(DrMADWarning, match="not used 'noise'"), pytest.raises(DrMADError, match="never uses 'noise'"):
        Case().fit(DrMAD({"noise": Free(0.1)}, reverse=reverse()))


def test_a_free_value_used_without_its_graph_is_refused():
    case = with_methods(
        training_step=lambda self, batch, _: self.loss(batch) * self.hyper["x"] * float(self.hyper["x"])
    )
    with pytest.raises(DrMADError, match="by 'x'"):
        case.fit(DrMAD({"x": Free(1.0)}))


def test_the_mixin_must_come_first():
    with pytest.raises(DrMADError, match="must come first"):
        type("Model", (LightningModule, DrMADMixin), {})


@pytest.mark.parametrize("reverse", [Shortcut, Exact])
@pytest.mark.parametrize(
    ("hook", "cause"),
    [
        (lambda self: self.current_epoch == 1 and clamp_weights(self), "changed between optimizer steps"),
        (lambda self: self.current_epoch == 1 and self.net[0].requires_grad_(False), "frozen or added"),
        (lambda self: self.trainer.train_dataloader.dataset.tensors[0].mul_(0.9), "not repeatable"),
    ],
)
def test_faults_that_begin_after_the_self_check_are_caught(hook, cause, reverse):
    with pytest.raises(DrMADError, match=cause):
        with_methods(on_train_epoch_end=hook).fit(DrMAD({"l2": L2()}, reverse=reverse()))


def test_a_term_through_numpy_that_joins_after_a_warm_up_is_caught():
    def step(self, batch, batch_idx):
        return self.loss(batch) + self.current_epoch * self.loss(
            (batch[0].flip(1), torch.from_numpy(2 * self.net(batch[0]).detach().numpy()))
        )

    with pytest.raises(DrMADError, match="Hessian-vector product"):
        with_methods(training_step=step).fit(DrMAD({"l2": L2()}))


def test_exact_notices_gradients_changed_late():
    case = with_methods(on_after_backward=lambda self: self.global_step == 7 and scale_gradient(self))
    with pytest.raises(DrMADError, match="steps 4 to 7"):
        case.fit(DrMAD({"l2": L2()}, reverse=Exact()))


def test_weights_and_checkpoints_survive_a_failed_reverse_pass(tmp_path):
    kept = []
    plain = with_methods(training_step=ctc)
    case = Case(lambda: kept.append(plain.model()) or kept[-1], options={"enable_checkpointing": True})
    drmad = DrMAD({"l2": L2(per="layer")}, self_check=False)
    with pytest.raises(DrMADError, match="no second derivative"):
        case.fit(drmad, ModelCheckpoint(tmp_path, save_last=True))
    expected = plain.plain_fit(l2_by_hand(drmad.values))[0].state_dict()
    torch.testing.assert_close(kept[0].state_dict(), expected)
    torch.testing.assert_close(torch.load(tmp_path / "last.ckpt")["state_dict"], expected)
    with pytest.raises(DrMADError, match="no hypergradient yet"):
        _ = drmad.hypergradients
