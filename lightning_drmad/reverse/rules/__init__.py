"""One rule for each optimizer: what a step does, written so that it can be differentiated."""

from __future__ import annotations

import inspect

from torch import optim

from lightning_drmad.errors import DrMADError
from lightning_drmad.reverse.rules.adagrad import AdagradRule
from lightning_drmad.reverse.rules.adam import AdamRule
from lightning_drmad.reverse.rules.base import OptimizerRule
from lightning_drmad.reverse.rules.rmsprop import RMSpropRule
from lightning_drmad.reverse.rules.sgd import SGDRule

_RULES: dict[type[optim.Optimizer], OptimizerRule] = {
    optim.SGD: SGDRule(),
    optim.Adam: AdamRule(),
    optim.AdamW: AdamRule(decoupled=True),
    optim.RMSprop: RMSpropRule(),
    optim.Adagrad: AdagradRule(),
}


def register_rule(optimizer_class: type[optim.Optimizer], rule: OptimizerRule) -> None:
    """Teach the reverse pass another optimizer. The self-check compares the rule with the optimizer's real step."""
    if not isinstance(rule, OptimizerRule):
        raise DrMADError(f"register_rule takes an instance of an OptimizerRule subclass; got {rule!r}.")
    _RULES[optimizer_class] = rule


def rule_for(optimizer: optim.Optimizer) -> OptimizerRule:
    """The rule of the optimizer's class, or of a base class whose `step` it inherits."""
    kind = type(optimizer)
    for base in kind.__mro__:
        if base in _RULES and inspect.unwrap(base.step) is inspect.unwrap(kind.step):
            return _RULES[base]
    raise DrMADError(
        f"The optimizer {kind.__name__} is not supported: there is no rule to reverse its step. Use one of "
        f"{', '.join(known.__name__ for known in _RULES)}, or add a rule with lightning_drmad.register_rule."
    )
