"""Where each public name lives."""
# ruff: noqa: F401

from lightning_drmad.callbacks.drmad import DrMAD
from lightning_drmad.callbacks.frozen import Frozen
from lightning_drmad.callbacks.mixin import DrMADMixin
from lightning_drmad.callbacks.online import Online
from lightning_drmad.errors import DrMADError, DrMADWarning
from lightning_drmad.hyperparameters.exposed import ExampleWeights, Free
from lightning_drmad.hyperparameters.penalties import L1, L2
from lightning_drmad.hyperparameters.schedule import LearningRate
from lightning_drmad.hyperparameters.weight_maps import Scale, Sharing
from lightning_drmad.meta.comparison import compare_to_exact
from lightning_drmad.meta.server import HyperparameterServer
from lightning_drmad.meta.trainer import MetaTrainer
from lightning_drmad.reporting.report import write_report
from lightning_drmad.reporting.result import Result
from lightning_drmad.reverse.exact import Exact
from lightning_drmad.reverse.implicit import Implicit
from lightning_drmad.reverse.paper import PaperLine
from lightning_drmad.reverse.rules import register_rule
from lightning_drmad.reverse.rules.base import Flow, OptimizerRule
from lightning_drmad.reverse.shortcut import Shortcut
from lightning_drmad.storage import load_values, save_values
from lightning_drmad.update.optimizers import MetaAdam, SignDescent
