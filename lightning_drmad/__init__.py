"""Tune thousands of hyperparameters of a Lightning model by gradient, with one callback."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_drmad._exports import *  # noqa: F403

__all__ = [  # noqa: F405
    "L1",
    "L2",
    "DrMAD",
    "DrMADError",
    "DrMADMixin",
    "DrMADWarning",
    "Exact",
    "ExampleWeights",
    "Flow",
    "Free",
    "Frozen",
    "HyperparameterServer",
    "Implicit",
    "LearningRate",
    "MetaAdam",
    "MetaTrainer",
    "Online",
    "OptimizerRule",
    "PaperLine",
    "Result",
    "Scale",
    "Sharing",
    "Shortcut",
    "SignDescent",
    "compare_to_exact",
    "load_values",
    "register_rule",
    "save_values",
    "write_report",
]


def __getattr__(name: str) -> Any:
    # On first use, so that `drmad --help` and the numerics start without importing Lightning.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("lightning_drmad._exports"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
