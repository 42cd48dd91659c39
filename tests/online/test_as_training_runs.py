"""If training runs, `Online` does: with no second derivative, manual optimization, half precision or little memory."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import L2, Attribute, DrMAD, DrMADError, DropoutRate, Free, LearningRate, Online
from lightning_drmad.autodiff.saved_tensors import SavedCopies
from lightning_drmad.base import shelf
from lightning_drmad.hypergrad.estimate import estimate
from lightning_drmad.online.values import updates
from tests.drmad.test_refusals import REFUSED, Cube
from tests.online.test_online import lasting, tuned
from tests.support.cases import Apply
from tests.support.models import Net, examples, flat, mlp, relative_error

pytestmark = pytest.mark.filterwarnings("ignore:The penalty .* was still")


def skipped(online):
    return [entry["warnings"] for entry in online.result.history if entry["diverged"]]


class Distils(Net):
    """Its target is its own output, detached, so the loss's gradient is not the loss's derivative."""

    def training_step(self, batch, batch_idx):
        target = self.net(batch[0].flip(1)).detach()
        return self.loss(batch) + self.hyper["x"] * (self.net(batch[0]) - target).square().mean()


class Damped(Net):
    def training_step(self, batch, batch_idx):
        return self.loss(batch) + self.hyper["x"] * self.net(batch[0]).square().mean()


@pytest.mark.parametrize(
    ("model", "kind"),
    [(lambda: Net(mlp(nn.BatchNorm1d(6))), L2(init=0.05)), (Damped, Free(0.3)), (Distils, Free(0.3))],
    ids=["batch norm", "a free value", "a detached target"],
)
def test_differences_give_the_hypergradient_that_double_backward_does(model, kind, float64, monkeypatch):
    def first_hypergradient(exact):
        found = []
        with monkeypatch.context() as patch:
            patch.setattr(updates, "estimate", lambda *arguments, **_: estimate(*arguments, exact=exact))
            patch.setattr(updates.Updates, "move", lambda self, estimated, *_, **__: found.append(estimated) or [])
            tuned(lasting(20, model), {"x": kind})
        return found[2].hypergradients

    # With a detached target the Hessian is not symmetric, and the two solve with opposite transposes.
    assert relative_error(first_hypergradient(False), first_hypergradient(True)) < (0.3 if model is Distils else 1e-4)


def test_an_operation_with_no_second_derivative_is_tuned_like_its_twin(float64):
    custom, plain = (tuned(lasting(40, lambda f=f: Net(mlp(Apply(f))))) for f in (Cube.apply, lambda x: x**3))
    assert relative_error(custom.values, plain.values) < 1e-6
    online = tuned(REFUSED["no second derivative.*ctc"], {"l2": L2(init=0.1)})
    assert not skipped(online) and flat(online.values).std() > 0.1


class Manual(Net):
    def __init__(self, in_a_closure):
        super().__init__(mlp(nn.Dropout(0.2)), partial(torch.optim.Adam, lr=1e-3))
        self.automatic_optimization, self.in_a_closure = in_a_closure is None, in_a_closure

    def training_step(self, batch, batch_idx):
        if self.automatic_optimization:
            return self.loss(batch)

        def closure():
            self.optimizers().zero_grad()
            self.manual_backward(self.loss(batch))

        if not self.in_a_closure:
            closure()
        self.optimizers().step(closure if self.in_a_closure else None)
        self.lr_schedulers().step()

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [{"scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.98), "interval": "step"}]


@pytest.mark.filterwarnings("ignore:The lr scheduler dict contains")
@pytest.mark.parametrize("in_a_closure", [False, True])
def test_manual_optimization_is_tuned_as_automatic_is(in_a_closure, float64):
    manual, automatic = Online(max_cost=math.inf), Online(max_cost=math.inf)
    found, _ = lasting(60, partial(Manual, in_a_closure)).fit(manual)
    expected, _ = lasting(60, partial(Manual, None)).fit(automatic)
    assert relative_error(manual.values, automatic.values) < 1e-9 and manual.result.settings["lr"] > 2e-3
    assert relative_error(found.state_dict(), expected.state_dict()) < 1e-9


def with_backbone(dtype):
    model = Net(nn.Sequential(nn.Linear(8, 8).to(dtype).requires_grad_(False), *mlp(nn.Dropout(0.1))))
    model.make_optimizer = lambda parameters: torch.optim.SGD([p for p in parameters if p.requires_grad], lr=0.05)
    return model


def stored_as(dtype):
    x, y = examples(48, 1).tensors
    return (DataLoader(TensorDataset(x.to(dtype), y), 12),) * 2


@pytest.mark.parametrize("half", ["backbone", "features"])
def test_bfloat16_under_mixed_precision_is_tuned_much_as_float32_is(half):
    weights, features = (torch.bfloat16 if half == part else torch.float32 for part in ("backbone", "features"))
    mixed = lasting(12, partial(with_backbone, weights), partial(stored_as, features), precision="bf16-mixed")
    full = lasting(12, partial(with_backbone, torch.float32), partial(stored_as, torch.float32))
    found, expected = (DrMAD({"l2": L2(init=0.05)}) for _ in range(2))
    mixed.fit(found), full.fit(expected)
    assert relative_error(found.hypergradients, expected.hypergradients) < 0.1
    found, expected = (tuned(case, {"l2": L2(init=0.05), "p": DropoutRate()}) for case in (mixed, full))
    assert not skipped(found) and (flat(found.values) - flat(expected.values)).abs().mean() < 0.3


def test_trained_bfloat16_weights_get_advice_that_is_new():
    with pytest.raises(DrMADError, match=r"p\.data\.float\(\)"):
        tuned(lasting(5, lambda: Net().bfloat16(), precision="bf16-mixed"))


class Checkpointed(Net):
    def __init__(self, reentrant, calls):
        super().__init__(mlp(nn.Dropout(0.2)))
        self.reentrant, self.count, self.gain = reentrant, lambda: calls.append(None), 1.5

    def block(self, x):
        self.count()
        return self.net[1:](self.gain * x)

    def loss(self, batch):
        run = self.block if self.reentrant is None else partial(checkpoint, self.block, use_reentrant=self.reentrant)
        return nn.functional.mse_loss(run(self.net[0](batch[0])), batch[1])


@pytest.mark.parametrize("reentrant", [False, True])
def test_products_keep_the_users_checkpointing_and_give_the_same_values(reentrant, float64):
    declared, again, once = {"l2": L2(), "p": DropoutRate(), "gain": Attribute("gain")}, [], []
    found = tuned(lasting(20, partial(Checkpointed, reentrant, again)), declared)
    expected = tuned(lasting(20, partial(Checkpointed, None, once)), declared)
    assert not skipped(found) and relative_error(found.values, expected.values) < 1e-6
    assert len(again) > len(once) + 20 + sum(entry.get("reverse_steps", 0) for entry in found.result.history)


def test_activations_beyond_the_room_wait_in_a_file_and_give_the_same_gradient():
    net, x = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Tanh(), nn.MaxPool2d(2), nn.Softmax(1)), torch.randn(4, 2, 6, 6)

    def gradient():
        return torch.autograd.grad(net(x.mT).square().sum(), list(net.parameters()))

    with (copies := SavedCopies(room=x.nbytes)):
        found = gradient()
    assert copies._shelf._file is not None
    torch.testing.assert_close(found, gradient(), rtol=0, atol=0)


def test_weights_and_optimizer_state_in_a_file_give_the_same_fit(monkeypatch):
    class ReadsItsOptimizer(Net):
        def training_step(self, batch, batch_idx):
            moments = [state["exp_avg_sq"] for state in self.trainer.optimizers[0].state.values()]
            owned.update(moment.untyped_storage().resizable() for moment in moments)
            return self.loss(batch) * (1 + sum(moment.sum() for moment in moments))

    declared, owned = {"lr": LearningRate(), "l2": L2()}, set()
    case = lasting(40, partial(ReadsItsOptimizer, optimizer=partial(torch.optim.Adam, lr=0.01)))
    expected = tuned(case, declared)
    assert owned == {True}
    monkeypatch.setattr(shelf.Shelf.__init__, "__defaults__", ((), 0))
    for module in ("base.shelf", "fit.lean_sandbox"):
        monkeypatch.setattr(f"lightning_drmad.{module}.SMALL", 0)
    assert relative_error(tuned(case, declared).values, expected.values) == 0
    assert owned == {True, False}


def test_comparisons_of_the_average_leave_the_optimizers_state_in_memory(monkeypatch):
    class Watches(Net):
        def validation_step(self, batch, batch_idx):
            moments = [state["exp_avg"] for state in self.trainer.optimizers[0].state.values()]
            in_memory.update((self.global_step, x.untyped_storage().resizable()) for x in moments)
            super().validation_step(batch, batch_idx)

    in_memory = set()
    for module in ("base.shelf", "fit.lean_sandbox"):
        monkeypatch.setattr(f"lightning_drmad.{module}.SMALL", 0)
    online = Online({"lr": LearningRate()}, max_cost=math.inf)
    lasting(100, partial(Watches, optimizer=partial(torch.optim.Adam, lr=1e-4)), limit_val_batches=1.0).fit(online)
    assert {is_there for _, is_there in in_memory} == {True} and len(in_memory) > 5


def test_tensors_come_back_from_the_file_as_they_were(monkeypatch):
    monkeypatch.setattr(shelf, "SMALL", 0)
    weight, block = torch.randn(3), torch.randn(6)
    tensors = [torch.randn(2, 3, 4, 5).to(memory_format=torch.channels_last), weight.data, block[:3], torch.ones(0)]
    before = [(x.clone(), x.stride(), x.data_ptr()) for x in tensors]
    with pytest.raises(KeyError), shelf.paged_out(tensors, [weight]):
        assert [x.data_ptr() == address for x, (_, _, address) in zip(tensors[:3], before)] == [False, True, True]
        raise KeyError
    assert all(torch.equal(x, old) and x.stride() == stride for x, (old, stride, _) in zip(tensors, before))


def test_after_running_out_of_memory_an_update_is_tried_again_with_less():
    def run_out(failures):
        class RunsOut(Net):
            def validation_step(self, batch, batch_idx):
                if self.global_step == 4 and failures:
                    raise failures.pop()
                super().validation_step(batch, batch_idx)

        return tuned(lasting(20, RunsOut))

    retried = run_out([torch.OutOfMemoryError("CUDA out of memory.")])
    assert not skipped(retried) and relative_error(retried.values, run_out([]).values) == 0
    with pytest.warns(UserWarning, match="skipped.*MemoryError"):
        assert len(skipped(run_out([MemoryError(), MemoryError()]))) == 1
