"""Tune thousands of hyperparameters of a Lightning model by gradient, with one callback."""
# ruff: noqa: F401

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_drmad.errors import DrMADError, DrMADWarning
    from lightning_drmad.hyperparameters.attribute import Attribute
    from lightning_drmad.hyperparameters.dropout import DropoutRate
    from lightning_drmad.hyperparameters.example_weights import ExampleWeights
    from lightning_drmad.hyperparameters.free import Free
    from lightning_drmad.hyperparameters.optimizer_settings import LearningRate, WeightDecay
    from lightning_drmad.hyperparameters.penalties import L1, L2
    from lightning_drmad.hyperparameters.weight_maps import Scale, Sharing
    from lightning_drmad.reporting.report import write_report
    from lightning_drmad.reporting.result import Result
    from lightning_drmad.reverse.exact import Exact
    from lightning_drmad.reverse.implicit import Implicit
    from lightning_drmad.reverse.paper import PaperLine
    from lightning_drmad.reverse.rules.registry import register_rule
    from lightning_drmad.reverse.rules.rule import Flow, OptimizerRule
    from lightning_drmad.reverse.shortcut import Shortcut
    from lightning_drmad.storage import load_values, save_values
    from lightning_drmad.tuning.drmad import DrMAD
    from lightning_drmad.tuning.frozen import Frozen
    from lightning_drmad.tuning.mixin import DrMADMixin
    from lightning_drmad.tuning.online.callback import Online
    from lightning_drmad.tuning.outer.comparison import compare_to_exact
    from lightning_drmad.tuning.outer.meta_trainer import MetaTrainer
    from lightning_drmad.tuning.outer.server import HyperparameterServer
    from lightning_drmad.tuning.update.optimizers import MetaAdam, SignDescent

_MODULES = {
    "Attribute": "hyperparameters.attribute",
    "DrMAD": "tuning.drmad",
    "DrMADError": "errors",
    "DrMADMixin": "tuning.mixin",
    "DrMADWarning": "errors",
    "DropoutRate": "hyperparameters.dropout",
    "Exact": "reverse.exact",
    "ExampleWeights": "hyperparameters.example_weights",
    "Flow": "reverse.rules.rule",
    "Free": "hyperparameters.free",
    "Frozen": "tuning.frozen",
    "HyperparameterServer": "tuning.outer.server",
    "Implicit": "reverse.implicit",
    "L1": "hyperparameters.penalties",
    "L2": "hyperparameters.penalties",
    "LearningRate": "hyperparameters.optimizer_settings",
    "MetaAdam": "tuning.update.optimizers",
    "MetaTrainer": "tuning.outer.meta_trainer",
    "Online": "tuning.online.callback",
    "OptimizerRule": "reverse.rules.rule",
    "PaperLine": "reverse.paper",
    "Result": "reporting.result",
    "Scale": "hyperparameters.weight_maps",
    "Sharing": "hyperparameters.weight_maps",
    "Shortcut": "reverse.shortcut",
    "SignDescent": "tuning.update.optimizers",
    "WeightDecay": "hyperparameters.optimizer_settings",
    "compare_to_exact": "tuning.outer.comparison",
    "load_values": "storage",
    "register_rule": "reverse.rules.registry",
    "save_values": "storage",
    "write_report": "reporting.report",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    # Each name is imported on first use, so that `drmad --help` starts without importing Lightning.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
