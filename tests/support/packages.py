"""The test models again, as someone who imports `pytorch_lightning` would have written them."""

import sys
import types
from pathlib import Path

import pytest
import torch

from tests.support import cases, models

PACKAGES = ("lightning.pytorch", "pytorch_lightning")


def in_the_old_package(source):
    return (
        source.replace(*PACKAGES)
        .replace("tests.support.models", "old_models")
        .replace("tests.support.cases", "old_cases")
        .replace("tests.support.habits", "old_habits")
    )


def _rewritten(name):
    module = sys.modules[f"old_{name}"] = types.ModuleType(f"old_{name}")
    path = Path(__file__).with_name(f"{name}.py")
    exec(compile(in_the_old_package(path.read_text(encoding="utf-8")), path, "exec"), vars(module))
    return module


old_models, old_cases, old_habits = map(_rewritten, ("models", "cases", "habits"))
old_cases.Augmented = cases.Augmented  # a worker that is not forked must be able to import its dataset


def needs(callback):
    """For a callback that the oldest supported Lightning lacks."""
    import lightning.pytorch.callbacks

    if not hasattr(lightning.pytorch.callbacks, callback):
        pytest.skip(f"this Lightning has no {callback}")
    return getattr(lightning.pytorch.callbacks, callback)


def needs_compiled_modules():
    """Some pairs of Lightning and torch cannot train a compiled module that logs, with or without this library."""
    try:
        models.trainer(max_steps=1).fit(torch.compile(models.Net(), backend="eager"), *models.loaders())
    except AssertionError as error:
        pytest.skip(f"a plain compiled fit fails here: {str(error)[:60]}")
