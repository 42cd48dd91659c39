"""The base classes of the kinds that attach values to a model's parameters: penalties and weight maps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.grouping import GROUPINGS, Grouping, as_patterns, grouping_of, select_parameters
from lightning_drmad.kinds.kind import Bounds, Hyperparameter, Layout, log_bounds, log_of


class PerParameter(Hyperparameter):
    """A kind whose values act on the parameters that `params` selects."""

    def __init__(self, params: str | Sequence[str] | None) -> None:
        self.params = as_patterns(params)

    def keys(self, name: str, module: nn.Module) -> dict[str, str]:
        """Return a dict from each covered parameter's name to the key of its values."""
        return {parameter: f"{name}/{parameter}" for parameter in select_parameters(module, self.params)}

    def coefficient_function(self, module: nn.Module, parameter: str) -> Callable[[Tensor], Tensor]:
        """Return the differentiable function from a value to the tensor that acts on this parameter.

        The function does not look at the model, where pruning may give the parameter another name.
        """
        return lambda value: value


class Grouped(PerParameter):
    """A kind with a positive coefficient `exp(θ)` for each group of a parameter's entries. `per` sets the groups."""

    _old_axes = False

    def __init__(self, *, per: str, init: float, params: str | Sequence[str] | None, bounds: Bounds) -> None:
        super().__init__(params)
        if per not in GROUPINGS:
            raise DrMADError(f"per={per!r} is not a grouping. Choose one of: {', '.join(GROUPINGS)}.")
        self.per = per
        self.start = log_of(init, "init")
        self.bounds = log_bounds(bounds)

    def keys(self, name: str, module: nn.Module) -> dict[str, str]:
        keys = super().keys(name, module)
        return dict.fromkeys(keys, name) if self.per == "global" else keys

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        return {
            key: torch.full(self._grouping(layout.module, parameter).shape, self.start, dtype=torch.float64)
            for parameter, key in self.keys(name, layout.module).items()
        }

    def coefficient_function(self, module: nn.Module, parameter: str) -> Callable[[Tensor], Tensor]:
        grouping = self._grouping(module, parameter)
        return lambda value: grouping.spread(value.exp())

    def _grouping(self, module: nn.Module, parameter: str) -> Grouping:
        return grouping_of(module, parameter, self.per, old_axes=self._old_axes)

    def with_old_axes(self) -> Grouped:
        """Return a copy that assumes every custom layer to store its matrix as `nn.Linear` does.

        Values in format 1 were tuned under that assumption, so they must be spread over the same dimension.
        """
        return self._copy_with(_old_axes=True)


@torch.enable_grad()
def pull_back_coefficient(function: Callable[[Tensor], Tensor], value: Tensor, by_entry: Tensor) -> Tensor:
    """Convert a derivative by the coefficient `function(value)` into the derivative by `value`.

    `by_entry` has the shape of the coefficient, or of the parameter that the coefficient broadcasts against.
    """
    leaf = value.detach().requires_grad_()
    coefficient = function(leaf)
    return torch.autograd.grad((coefficient * by_entry.sum_to_size(coefficient.shape).to(leaf)).sum(), leaf)[0]


def group_sums(function: Callable[[Tensor], Tensor], value: Tensor, entries: Tensor) -> Tensor:
    """For each value of a `Grouped` kind, the sum of the `entries` in its group, in float64 on the CPU."""
    zeros = torch.zeros(value.shape, dtype=torch.float64)  # where exp has a slope of 1
    return pull_back_coefficient(function, zeros, entries.cpu())
