"""The table of optimizer rules: finds the rule for an optimizer, and lets users add their own."""

from __future__ import annotations

import inspect
from collections.abc import Sequence

from torch import optim

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.drmad.reverse.rules.adam import AdamRule
from lightning_drmad.drmad.reverse.rules.general import GeneralRule
from lightning_drmad.drmad.reverse.rules.other_adaptive import AdagradRule, RMSpropRule, SparseAdamRule
from lightning_drmad.drmad.reverse.rules.rule import OptimizerRule
from lightning_drmad.drmad.reverse.rules.sgd import SGDRule

_RULES: dict[type[optim.Optimizer], OptimizerRule] = {
    optim.SGD: SGDRule(),
    optim.Adam: AdamRule(),
    optim.AdamW: AdamRule(decoupled=True),
    optim.RMSprop: RMSpropRule(),
    optim.Adagrad: AdagradRule(),
    optim.SparseAdam: SparseAdamRule(),
}


def register_rule(optimizer_class: type[optim.Optimizer], rule: OptimizerRule) -> None:
    """Make the reverse methods use `rule` for every optimizer of a class, for the rest of this process.

    Without a rule, autograd differentiates the optimizer's own `step`. Register one if that is refused or is too slow.
    The rule also serves subclasses that do not override `step`, and replaces any earlier rule for the class. The
    self-check of `DrMAD` compares the rule's `update` with the real step.

    Args:
        optimizer_class: The subclass of `torch.optim.Optimizer` that the rule describes.
        rule: An instance of a subclass of `OptimizerRule`.

    Example:
        >>> import torch
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import L2, DrMAD, Exact, OptimizerRule, register_rule
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> class TanhDescent(torch.optim.Optimizer):
        ...     def step(self, closure):
        ...         closure()
        ...         for group in self.param_groups:
        ...             for weight in group["params"]:
        ...                 weight.data -= group["lr"] * weight.grad.tanh()
        >>> class TanhRule(OptimizerRule):
        ...     def update(self, weight, gradient, state, settings):
        ...         return weight - settings["lr"] * gradient.tanh(), state
        >>> register_rule(TanhDescent, TanhRule())
        >>> model, drmad = ToyModel(), DrMAD({"l2": L2()}, reverse=Exact())
        >>> model.configure_optimizers = lambda: TanhDescent(model.parameters(), {"lr": 0.05})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(model, ToyData())
    """
    if not isinstance(rule, OptimizerRule):
        raise DrMADError(f"register_rule takes an instance of an OptimizerRule subclass; got {rule!r}.")
    _RULES[optimizer_class] = rule


def rule_for(optimizer: optim.Optimizer, tuned_settings: Sequence[str] = ()) -> OptimizerRule:
    """Return the rule of the optimizer's class, or of a base class whose `step` it inherits, or else a `GeneralRule`.

    A tuned setting that the rule has no derivative by also gives a `GeneralRule`.
    """
    kind = type(optimizer)
    for base in kind.__mro__:
        if base in _RULES and inspect.unwrap(base.step) is inspect.unwrap(kind.step):
            # A user's flow need not describe the weight decay exactly.
            known = {"lr", "weight_decay"} if isinstance(_RULES[base], SGDRule | AdamRule) else {"lr"}
            return _RULES[base] if known.issuperset(tuned_settings) else GeneralRule(optimizer)
    return GeneralRule(optimizer)
