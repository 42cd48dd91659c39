"""The checks of the objective before a fit's first step, and its value after the last."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from lightning_drmad.base.errors import DivergenceError
from lightning_drmad.fit.example_weight_check import FEWEST_EXAMPLES, check_example_weights
from lightning_drmad.fit.lean_sandbox import LeanSandbox
from lightning_drmad.fit.loaders import example_indices
from lightning_drmad.hypergrad.recent import Batch
from lightning_drmad.objective.hook_tensor_check import HookTensors
from lightning_drmad.objective.logged_value_check import warnings_about_a_returned_loss, warnings_from_a_few_batches
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.online.budget import FORWARD_WORK, Budget
from lightning_drmad.online.samples import Samples

_LAST_SHARE = 0.25  # of the ceiling, beyond which the last value is taken on a sample


class FirstAndLast:
    """Both methods are work for a pause, and return what they measured and any warnings."""

    def __init__(self, samples: Samples, budget: Budget) -> None:
        self._samples, self._budget = samples, budget
        self._hook_tensors: HookTensors | None = None

    def first(
        self, batch: Batch, sandbox: LeanSandbox, objective: Objective, *, is_thorough: bool
    ) -> tuple[float | None, list[str]]:
        """Measure the data, and pay for both ends. It raises for a set-up that would give a wrong result."""
        messages = []
        if is_thorough:
            messages = warnings_from_a_few_batches(objective)
            self._hook_tensors = HookTensors(objective) if objective.source.has_graph else None
            rows = sandbox.fit.ranks.gather(len(example_indices(batch.draws)))  # so that all ranks check, or none
            check_example_weights(sandbox, batch.draws if min(rows) >= FEWEST_EXAMPLES else None, batch.place)
        self._samples.measure(objective, batch.content)
        self._budget.charge_checks(self._samples.checking_work())
        self._budget.charge(FORWARD_WORK * self._samples.work(self._last_examples()))
        try:
            sample = self._samples.smallest(objective)
            return objective.evaluate(sample).value if objective.source.has_graph else objective.value(sample), messages
        except DivergenceError:  # an untrained model may have no finite loss yet
            return None, messages

    def _last_examples(self) -> float:
        """The examples on each rank that the last value can afford."""
        whole = replace(self._budget.ceiling, share=_LAST_SHARE)
        return whole.allowance(whole.planned) / FORWARD_WORK * self._samples.step_examples

    def last(
        self, objective: Objective, monitor: Objective, logged: dict[str, float] | None, *, every_hook: bool
    ) -> tuple[dict[str, Any], list[str]]:
        """`logged` is what Lightning's validation has logged for the present weights, if it has run on them."""
        examples = self._last_examples() if self._samples.are_measured else math.inf
        is_sampled = examples < math.inf and examples < self._samples.examples
        if logged is None:  # figures from a sample would pass for those of the whole
            is_too_dear = is_sampled and self._budget.ceiling.max_cost is not None
            logged = {} if is_too_dear else monitor.metrics(every_hook=every_hook)
        name = objective.validator.monitor.name
        if objective is monitor and objective.is_whole and objective.source.is_logged and name in logged:
            value = logged[name]
        else:
            value = objective.value(self._samples.sample(objective, round(examples)) if is_sampled else None)
        messages = warnings_about_a_returned_loss(objective)
        messages += self._hook_tensors.warnings(objective) if self._hook_tensors else []
        return {"val_loss": value, "metrics": logged}, messages
