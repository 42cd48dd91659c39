"""What is tuned when nothing is declared."""

from __future__ import annotations

from collections.abc import Collection

from torch import nn

from lightning_drmad.kinds.declarations import Declarations, owner_of
from lightning_drmad.kinds.dropout import DropoutRate
from lightning_drmad.kinds.dropout_sites import rates_of_dropout
from lightning_drmad.kinds.optimizer_settings import LearningRate
from lightning_drmad.kinds.penalties import L2


def _defaults(*names: str) -> Declarations:
    kinds = {"lr": LearningRate(knots=1), "dropout": DropoutRate(), "l2": L2()}
    return Declarations({name: kind for name, kind in kinds.items() if name in names})


def found_in(module: nn.Module) -> Declarations:
    """What a sweep over this model would search: the learning rate, any dropout, and penalties on its matrices."""
    has_dropout = any(site.rate for site in rates_of_dropout(module).values())
    has_matrices = any(p.requires_grad and (nn.parameter.is_lazy(p) or p.ndim > 1) for p in module.parameters())
    return _defaults("lr", *["dropout"] * has_dropout, *["l2"] * has_matrices)


def defaults_for(keys: Collection[str]) -> Declarations:
    """The declarations behind the values with these keys, if `found_in` gave them. The rate is always among those."""
    return _defaults(*map(owner_of, keys)) if "lr" in keys else Declarations()
