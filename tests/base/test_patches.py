"""Every patch of another library has a check that passes with the patch, and fails when the patch has no effect."""

import argparse
import ast
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import OnExceptionCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.checkpoint import checkpoint

from lightning_drmad import L2, DrMAD, DrMADError, DrMADWarning, Exact, ExampleWeights, Frozen, MetaTrainer, Online
from lightning_drmad.autodiff import checkpointing
from lightning_drmad.autodiff.force_graph import OptimizerStep
from lightning_drmad.base import patches
from lightning_drmad.command.arguments import text_as_help
from lightning_drmad.meta.quiet import quiet
from tests.kinds import test_settings
from tests.kinds.test_kinds import Weighted
from tests.online import test_checkpoint_size, test_held_out, test_nothing_lost
from tests.online.rate import test_one_rate, test_rate
from tests.support.cases import CASES, Apply, Module, network, optimizing
from tests.support.docs import ROOT
from tests.support.fitting import tuned
from tests.support.habits import HABITS, validating
from tests.support.models import (
    Case,
    Net,
    assert_matches_finite_differences,
    loaders,
    mlp,
    relative_error,
    seed,
    trainer,
)

pytestmark = pytest.mark.usefixtures("float64")


def a_rate_set_on_resuming_is_noticed():
    with test_one_rate.spying() as applied:
        test_one_rate.test_a_rate_that_is_set_on_resuming_is_the_users(test_one_rate.times_ten, applied)


def is_exact(case):
    def loss(values):
        return case.validation_loss(case.plain_fit(case.l2_by_hand(values))[0])

    drmad = tuned(case, Exact())
    assert_matches_finite_differences(loss, drmad.values, drmad.hypergradients, 1e-6)


def online_values(case):
    case.fit(online := Online({"l2": L2(init=0.05)}))
    assert not online.result.history[0]["source_of_gradients"]  # they come from the monitor itself
    return online.values


def checkpointing_changes_nothing(reentrant):
    def block(x):
        return nn.functional.hardsigmoid(x) * x.detach().sigmoid()

    wrapped = partial(checkpoint, block, use_reentrant=reentrant)
    found, expected = (online_values(network(lambda f=f: mlp(Apply(f)))) for f in (wrapped, block))
    assert relative_error(found, expected) < 1e-9
    found, expected = (tuned(network(lambda f=f: mlp(Apply(f))), Exact()).hypergradients for f in (wrapped, block))
    assert relative_error(found, expected) < 1e-9


def numpy_sums_keep_the_graph():
    online_values(validating(lambda self, loss: self.log("val_loss", np.sum([loss.item(), loss.item()]))))


def a_total_in_inference_mode_keeps_the_graph():
    def step(self, loss):
        with torch.inference_mode():
            total = torch.zeros(())
            total += 2 * loss
        self.log("val_loss", total)

    is_exact(validating(step))


def a_scale_with_a_graph_is_followed(method):
    scale, x = torch.tensor(2.0, requires_grad=True), torch.tensor([3.0])
    with OptimizerStep().running():
        operands, options = ([x, x], {"value": scale}) if "addc" in method else ([x], {"alpha": scale})
        found = getattr(torch.zeros(1), method)(*operands, **options)
    torch.testing.assert_close(torch.autograd.grad(found, scale)[0], found[0] / 2)


def examples_are_known():
    assert tuned(Case(Weighted), Exact(), {"x": ExampleWeights()}).hypergradients["x"].all()


def a_line_search_sees_the_penalty():
    case = optimizing(partial(torch.optim.LBFGS, max_iter=4, line_search_fn="strong_wolfe"), options={"max_steps": 2})
    found, _ = case.fit(frozen := Frozen({"l2": L2(init=0.5)}))
    torch.testing.assert_close(found.state_dict(), case.plain_fit(case.l2_by_hand(frozen.values))[0].state_dict())


def a_missing_optimizer_is_named():
    with pytest.raises(DrMADError, match="has no optimizer"):
        optimizing(lambda parameters: None).fit(Frozen({"l2": L2()}))


def the_objective_has_lightnings_random_draw():
    case = validating(lambda self, loss: self.log("val_loss", loss * (1 + torch.rand(()))))
    _, fitted = case.fit(drmad := DrMAD({"l2": L2()}), options={"max_steps": 8})
    assert drmad.val_loss == pytest.approx(float(fitted.callback_metrics["val_loss"]), rel=1e-6)


def validation_leaves_no_trace():
    """Lightning itself never validates here, so every call of the step is one of ours."""

    class Meddles(Net):
        def validation_step(self, batch, batch_idx):
            assert self.trainer.validating and len(self.trainer.val_dataloaders) == 3
            self.trainer.should_stop = True
            self.trainer.callback_metrics["meddled"] = torch.ones(())
            self.trainer.save_checkpoint("meddled.ckpt")
            self.logger.log_metrics({"meddled": 1.0})
            super().validation_step(batch, batch_idx)

    case = Case(Meddles, options={"limit_val_batches": 0, "logger": CSVLogger(".")})
    _, fitted = case.fit(Online({"l2": L2()}))
    assert (fitted.global_step, "meddled" in fitted.callback_metrics) == (11, False)
    assert not Path("meddled.ckpt").exists()
    assert "meddled" not in Path(fitted.logger.log_dir, "metrics.csv").read_text()


def lightnings_own_loop_is_run_unseen():
    """`Online` runs it once, before the first step, to check the objective. It must find the name logged twice."""
    calls, lengths = [], []

    class Listens(Callback):
        def on_validation_end(self, *_):
            calls.append("the callback's end")

    class LogsTwice(Net):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch))
            lengths.append(self.trainer.num_val_batches)
            self.log("val_loss", 2 * self.loss(batch))

        def on_validation_batch_end(self, *_):
            calls.append("batch end")

        def on_validation_epoch_end(self):
            calls.append("epoch end")

        def on_validation_end(self):
            calls.append("end")

    case = Case(LogsTwice, options={"limit_val_batches": 0, "max_steps": 2})
    with pytest.warns(DrMADWarning, match="Lightning logged"):
        _, fitted = case.fit(Online({"l2": L2()}), Listens())
    assert (calls, fitted.logged_metrics) == ([], {})
    assert [3] in lengths
    assert not getattr(fitted, "_last_val_time", None)


def one_logger_spans_the_fits():
    events = []

    class Notes(CSVLogger):
        def log_metrics(self, metrics, step=None):
            events.append(metrics.get("fit"))

        def finalize(self, status):
            events.append("closed")

    MetaTrainer(trainer, DrMAD({"l2": L2()}), 1, logger=Notes("logs"), progress=False).fit(Net(), *loaders())
    assert {0, 1} <= set(events)
    assert events.index("closed") == len(events) - 1


def a_data_module_is_split_anew():
    def losses(*data):
        seed()
        result = MetaTrainer(trainer, DrMAD({"l2": L2()}), 1, progress=False).fit(Net(), *data, resplit=True)
        return [entry["val_loss"] for entry in result.history]

    assert losses(Module()) == losses(*loaders())


def a_stray_checkpoint_is_not_resumed():
    Case(options={"max_steps": 4}).fit()[1].save_checkpoint("on_exception.ckpt")
    factory = lambda: trainer(OnExceptionCheckpoint("."), enable_checkpointing=True)  # noqa: E731
    result = MetaTrainer(factory, DrMAD({"l2": L2()}), 0, progress=False).fit(Net(), *loaders())
    assert result.history[0]["training_steps"] == 11


def a_warning_is_shown_once():
    with warnings.catch_warnings(record=True) as shown, quiet():
        warnings.simplefilter("always")
        for _ in range(2):
            warnings.warn("again", stacklevel=1)
    assert len(shown) == 1


def help_is_text():
    with text_as_help():
        assert argparse.ArgumentParser().add_argument("--flag", help=Path("late")).help == "late"


def each(names, check):
    return dict.fromkeys(names.split(), check)


SCALED = "add add_ sub sub_ addcmul addcmul_ addcdiv addcdiv_"
#: By the name of the attribute that is replaced.
CHECKS = {
    "_checkpoint_hook": partial(checkpointing_changes_nothing, False),
    "CheckpointFunction": partial(checkpointing_changes_nothing, True),
    "on_save_checkpoint": test_checkpoint_size.test_a_tuned_rate_that_the_model_has_kept_loads_without_code,
    "_InferenceMode": a_total_in_inference_mode_keeps_the_graph,
    "mean": partial(online_values, HABITS["list averaged by numpy"]),
    "sum": numpy_sums_keep_the_graph,
    **{method: partial(a_scale_with_a_graph_is_followed, method) for method in SCALED.split()},
    **each("training_step _after_closure optimizer_step log", partial(is_exact, Case())),
    "backward": test_settings.test_a_checkpointed_block_is_recomputed_with_the_tuned_numbers,
    "clip_gradients": partial(is_exact, CASES["clipping by norm"]),
    "process_dataloader": examples_are_known,
    "_wrap_closure": a_line_search_sees_the_penalty,
    "setup_optimizers": a_missing_optimizer_is_named,
    **each(
        "dataloader is_defined validation_step",
        test_held_out.test_without_a_validation_step_the_training_loss_is_logged,
    ),
    "validation_output": test_rate.test_trials_are_scored_by_their_own_weights_and_not_by_the_users_average,
    "on_run_start": a_rate_set_on_resuming_is_noticed,
    **each(
        "save open replace",
        test_nothing_lost.test_a_validation_hook_writes_its_files_only_in_lightnings_own_validations,
    ),
    "run": the_objective_has_lightnings_random_draw,
    **each("should_stop _loggers stage save_checkpoint _callback_metrics _combined_loader", validation_leaves_no_trace),
    **each("val_loop _logger_connector callbacks limit_val_batches _last_val_time", lightnings_own_loop_is_run_unseen),
    **each("on_validation_batch_end on_validation_epoch_end on_validation_end", lightnings_own_loop_is_run_unseen),
    **each("log_metrics finalize", one_logger_spans_the_fits),
    **each("train_dataloader val_dataloader", a_data_module_is_split_anew),
    "_restore_modules_and_callbacks": a_stray_checkpoint_is_not_resumed,
    "showwarning": a_warning_is_shown_once,
    "add_argument": help_is_text,
}
#: These matter only between ranks. The tests with two processes in meta/test_processes.py fail without them.
BETWEEN_RANKS = {"strategy", "sync_batch_norm"}


@pytest.mark.parametrize("name", {check: name for name, check in CHECKS.items()}.values())
def test_the_check_passes_with_the_patch(name):
    CHECKS[name]()


@pytest.mark.parametrize("name", CHECKS)
def test_the_check_fails_without_the_patch(name, monkeypatch):
    if name == "_last_val_time" and "_last_val_time" not in trainer().fit_loop.setup_data.__code__.co_names:
        pytest.skip("this Lightning cannot validate by the clock")
    ignore(name, monkeypatch)
    with pytest.raises((Exception, pytest.fail.Exception)):
        CHECKS[name]()


def ignore(name, monkeypatch):
    assign = patches._assign
    monkeypatch.setattr(patches, "_assign", lambda *patch: None if patch[1] == name else assign(*patch))


def test_every_patch_is_listed():
    places = {"shadowed": 1, "_around": 2}
    patched = {
        node.args[places[node.func.id]].value
        for path in (ROOT / "lightning_drmad").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in places and len(node.args) > 2
        if isinstance(node.args[places[node.func.id]], ast.Constant) and getattr(node.args[0], "id", None) != "self"
    }
    assert len(patched) > 20
    assert patched - CHECKS.keys() - BETWEEN_RANKS == set()


def test_sync_batch_norm_still_calls_the_name_that_is_patched():
    assert "sync_batch_norm" in nn.SyncBatchNorm.forward.__code__.co_names


@pytest.mark.parametrize("name", ["_checkpoint_hook", "CheckpointFunction"])
def test_a_torch_whose_checkpointing_stays_on_is_warned_of(name, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DrMADWarning)
        checkpointing._warn_if_checkpointing_survives.__wrapped__()
    ignore(name, monkeypatch)
    with pytest.warns(DrMADWarning, match="checkpointing cannot be turned off"):
        checkpointing._warn_if_checkpointing_survives.__wrapped__()


@pytest.mark.parametrize("layer", [lambda: nn.MultiheadAttention(2, 1, batch_first=True), lambda: None])
def test_attention_is_differentiated_whichever_backend_the_model_chooses(layer):
    def attend(x, heads):
        rows = x.view(-1, 3, 2)
        with sdpa_kernel([SDPBackend.FLASH_ATTENTION, SDPBackend.MATH]):
            if heads is None:
                return nn.functional.scaled_dot_product_attention(*[rows[:, None]] * 3).flatten(1)
            return heads(rows, rows, rows, need_weights=False)[0].flatten(1)

    is_exact(network(lambda: mlp(Apply(attend, heads=layer()))))


@pytest.mark.parametrize("callback", [Frozen, Online, DrMAD])
def test_clipping_that_a_hook_switches_on_is_applied(callback):
    class ClipsLate(Net):
        def on_train_start(self):
            self.trainer.gradient_clip_val = 0.01

    model, _ = Case(ClipsLate).fit(callback({"l2": L2()}))
    assert torch.cat([parameter.grad.flatten() for parameter in model.parameters()]).norm() < 0.0101
