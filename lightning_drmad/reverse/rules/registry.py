"""One rule for each optimizer: what a step does, written so that it can be differentiated."""

from __future__ import annotations

import inspect
from collections.abc import Sequence

from torch import optim

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.rules.adam import AdamRule
from lightning_drmad.reverse.rules.general import GeneralRule
from lightning_drmad.reverse.rules.other_adaptive import AdagradRule, RMSpropRule, SparseAdamRule
from lightning_drmad.reverse.rules.rule import OptimizerRule
from lightning_drmad.reverse.rules.sgd import SGDRule

_RULES: dict[type[optim.Optimizer], OptimizerRule] = {
    optim.SGD: SGDRule(),
    optim.Adam: AdamRule(),
    optim.AdamW: AdamRule(decoupled=True),
    optim.RMSprop: RMSpropRule(),
    optim.Adagrad: AdagradRule(),
    optim.SparseAdam: SparseAdamRule(),
}


def register_rule(optimizer_class: type[optim.Optimizer], rule: OptimizerRule) -> None:
    """A rule in place of the general one, which is slower. The self-check compares it with the real step."""
    if not isinstance(rule, OptimizerRule):
        raise DrMADError(f"register_rule takes an instance of an OptimizerRule subclass; got {rule!r}.")
    _RULES[optimizer_class] = rule


def rule_for(optimizer: optim.Optimizer, tuned_settings: Sequence[str] = ()) -> OptimizerRule:
    """The rule of the optimizer's class, or of a base class whose `step` it inherits; otherwise the general one.

    Only the general rule has a derivative by other settings than the learning rate.
    """
    if set(tuned_settings) - {"lr"}:
        return GeneralRule(optimizer)
    kind = type(optimizer)
    for base in kind.__mro__:
        if base in _RULES and inspect.unwrap(base.step) is inspect.unwrap(kind.step):
            return _RULES[base]
    return GeneralRule(optimizer)
