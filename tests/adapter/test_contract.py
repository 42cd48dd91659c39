"""What the adapter assumes of Lightning. If a new release fails here, mend the file that the message names."""

import inspect
import re
from functools import reduce
from pathlib import Path

import pytest
from torch.utils.data import DataLoader

import lightning_drmad
from lightning_drmad.adapter import interception
from lightning_drmad.adapter.fit import HPARAMS, MODULE_BOOKKEEPING, Fit, Progress
from lightning_drmad.adapter.packages import PACKAGES, Callback, located
from lightning_drmad.adapter.steps import Steps
from lightning_drmad.adapter.validation import EndHooks, Hooks, lightnings_own_figures, validating
from tests.support import models
from tests.support.packages import old_models

PRIVATE_NAMES = {
    "fit.py": [
        "fit_loop._combined_loader.flattened",
        "fit_loop._combined_loader._spec",
        "fit_loop._skip_backward",
        "fit_loop.epoch_progress.current.completed",
        "fit_loop.epoch_loop.batch_progress.current.ready",
        "fit_loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total.completed",
        "fit_loop.epoch_loop.val_loop._combined_loader",
        "fit_loop.epoch_loop.val_loop._data_source.is_defined",
        "fit_loop.epoch_loop.val_loop._data_source.dataloader",
        *(f"lightning_module.{name}" for name in MODULE_BOOKKEEPING),
    ],
    "interception.py": ["precision_plugin._after_closure", "strategy.process_dataloader", "strategy.setup_optimizers"],
    "inner_fits.py": [
        "_checkpoint_connector._select_ckpt_path",
        "_checkpoint_connector._restore_modules_and_callbacks",
    ],
    "steps.py": ["_loggers", "state.stage", "lightning_module._on_before_batch_transfer"],
    "validation.py": [
        "_accelerator_connector.strategy",
        "_logger_connector._callback_metrics",
        "fit_loop.epoch_loop.val_loop._stage",
        "fit_loop.epoch_loop.val_loop._trainer_fn",
    ],
    "trainers.py": ["strategy._root_device", "strategy.launcher", "received_sigterm"],
}


@pytest.fixture(params=[models, old_models], ids=PACKAGES)
def support(request):
    return request.param


def fit_with(support, at_fit_start, model=None, **options):
    class Adapts(Callback):
        def on_fit_start(self, trainer, pl_module):
            self.fit = Fit(trainer, pl_module)
            at_fit_start(self.fit, self)

    support.seed()
    adapts = Adapts()
    support.trainer(adapts, **{"num_sanity_val_steps": 0} | options).fit(model or support.Net(), *support.loaders())
    return adapts.fit


def test_every_private_name_exists(support):
    trainer = fit_with(support, lambda *_: None).trainer
    for file, paths in PRIVATE_NAMES.items():
        for path in paths:
            owner = reduce(lambda found, name: getattr(found, name, None), path.split(".")[:-1], trainer)
            assert hasattr(owner, path.rpartition(".")[2]), f"adapter/{file} needs trainer.{path}"


@pytest.mark.parametrize("package", PACKAGES)
def test_every_path_that_the_library_looks_up_exists(package):
    """A class that is not found matches nothing, so a renamed one would silently stop being refused."""
    source = "".join(path.read_text(encoding="utf-8") for path in Path(lightning_drmad.__file__).parent.rglob("*.py"))
    paths = set(
        re.findall(r'"((?:callbacks|loggers|plugins|profilers|strategies|utilities|trainer\.states)\.[\w.]+)"', source)
    )
    if located(package, "__version__") < "2.6":
        paths.discard("callbacks.WeightAveraging")
    assert len(paths) > 20
    assert [path for path in paths if located(package, path) is None] == [], "Lightning has moved these"


def test_the_patches_fire_in_order_around_the_users_hooks(support):
    events = []

    class Hooked(support.Net):
        def on_before_optimizer_step(self, optimizer):
            events.append("user's hook")

    def patch(fit, _):
        interception.around_training_step(fit, lambda step, *given: events.append(given[1:]) or step(*given))
        interception.around_gradient_hooks(fit, lambda _: events.append("before"), lambda _: events.append("after"))
        interception.on_clipping(fit, lambda *how: events.append(how))
        interception.around_loading(fit, lambda prepare, x: events.append(fit.trainer.training) or prepare(x))
        interception.after_optimizer_step(fit, lambda: events.append("stepped"))
        interception.add_to_closure(fit, lambda: events.append("closure") or 0)

    fit_with(support, patch, Hooked(), max_steps=1, accumulate_grad_batches=2, gradient_clip_val=0.5)
    expected = [True, False, (0,), (1,), "before", "user's hook", (True, 0.5), "after", "closure", "stepped"]
    assert events == expected, "adapter/interception.py no longer sees training as it assumes"


def test_setting_the_progress_changes_what_a_step_reads(support):
    fit = fit_with(support, lambda *_: None)
    fit.set_progress(Progress(7, 3, 99))
    seen = fit.module.current_epoch, fit.batch_index, fit.module.global_step
    assert (seen, fit.progress) == ((7, 2, 99), (7, 3, 99)), "adapter/fit.py: set_progress"


def test_steps_run_outside_the_loops(support):
    fit, logged = fit_with(support, lambda *_: None), []
    steps, (loader,) = Steps(fit), fit.validation_loaders()
    assert type(loader) is DataLoader
    with steps.unseen(lambda name, *_, **__: logged.append(name)), validating(fit, [loader]):
        assert fit.trainer.validating
        fit.module.log_dict({"direct": 1.0})
        steps.validation_output(batch := steps.transfer(next(iter(loader))), 0)
    assert (logged, steps.batch_size(batch)) == (["direct", "val_loss"], 5), "adapter/steps.py"


def test_lightnings_own_loop_can_be_run_again_without_a_trace(support):
    fit = fit_with(support, lambda *_: None)
    before = dict(fit.trainer.callback_metrics)
    figures = lightnings_own_figures(fit, Hooks(fit, EndHooks.PAIRED), fit.validation_loaders(), 1.0)
    expected = fit.module.loss(support.val_loader().dataset.tensors)
    assert figures["val_loss"] == pytest.approx(float(expected)), "adapter/validation.py"
    assert fit.trainer.callback_metrics == before, "adapter/validation.py"


def test_hyperparameters_are_kept_where_they_are_followed(support):
    model = support.Net()
    model.hparams.rate = 2
    assert vars(model)[HPARAMS] == {"rate": 2}, "adapter/fit.py: HPARAMS"


@pytest.mark.parametrize("package", PACKAGES)
def test_a_wandb_logger_keeps_its_run_in_a_private_field(package):
    assert "self._experiment = " in inspect.getsource(located(package, "loggers.WandbLogger")), "adapter/loggers.py"
