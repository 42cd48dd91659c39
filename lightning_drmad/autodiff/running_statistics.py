"""Differentiates the path from the weights, through normalisation layers' running statistics, to the objective.

Training updates `running ← (1 − m) · running + m · statistic(weights)`, and in eval mode batch and instance
normalisation read the result. Autograd treats that as a constant, so this module carries its derivative back by hand.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_drmad.autodiff.sync_batch_norm import moments, synchronised_batch_norm
from lightning_drmad.base.tensors import by_channel

_SIGNATURES = {
    f: inspect.signature(f) for f in (nn.functional.batch_norm, nn.functional.instance_norm, synchronised_batch_norm)
}
_NEGLIGIBLE = 1e-9


def tracking_layers(module: nn.Module) -> list[Any]:
    """The batch and instance normalisation layers of `module` that keep running statistics."""
    return [m for m in module.modules() if isinstance(m, nn.modules.batchnorm._NormBase) and m.running_mean is not None]


@dataclass
class _Layer:
    """One layer's final running statistics, the objective's derivatives by them, and how much earlier batches count."""

    by_mean: Tensor
    by_variance: Tensor
    mean: Tensor  # the running statistics, as leaves for the objective's graph
    variance: Tensor
    remembered: float = 1.0  # how much of the statistics at this point survives to the end of training
    kept: float = 1.0  # how much one batch leaves of the statistics before it


class Update(NamedTuple):
    """One call that moved a layer's running statistics."""

    layer: _Layer
    input: Tensor
    momentum: float
    per_instance: bool
    process_group: Any  # None unless they are synchronised


class RunningStatistics(TorchFunctionMode):
    """A torch function mode that carries the objective's derivative back through a module's running statistics.

    While `validating` is true, layers in eval mode compute with the statistics as autograd `leaves`, and the caller
    sums the objective's gradient by those into `derivatives`. With `validating` off, it notes each update that a
    training step makes, and `term` turns those into a scalar to differentiate.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._layers = {id(layer.running_mean): _new_layer(layer) for layer in tracking_layers(module)}
        self._updates: list[Update] = []
        self.validating = True

    def copy(self) -> RunningStatistics:
        """A copy for a second reverse pass. It shares the tensors, but `step_back` on one does not affect the other."""
        duplicate = RunningStatistics(nn.Module())
        vars(duplicate).update(_layers={key: replace(layer) for key, layer in self._layers.items()})
        return duplicate

    def derivatives(self) -> list[Tensor]:
        """The objective's derivative by each of the `leaves`. The caller adds to these zeros in place."""
        return [tensor for layer in self._layers.values() for tensor in (layer.by_mean, layer.by_variance)]

    def leaves(self) -> list[Tensor]:
        """Each layer's running mean and variance, as leaves of the objective's graph."""
        return [tensor for layer in self._layers.values() for tensor in (layer.mean, layer.variance)]

    def matter(self) -> bool:
        """Whether steps as far back as the reverse pass has come still leave a trace in the final statistics."""
        return any(layer.remembered > _NEGLIGIBLE for layer in self._layers.values())

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _SIGNATURES:
            call = _SIGNATURES[func].bind(*args, **(kwargs or {}))
            call.apply_defaults()
            given = call.arguments
            layer = self._layers.get(id(given["running_mean"]))
            updating = given.get("training") or given.get("use_input_stats") or "process_group" in given
            if layer and updating and not self.validating:
                self._updates.append(
                    Update(
                        layer, given["input"], given["momentum"], "use_input_stats" in given, given.get("process_group")
                    )
                )
            elif layer and not updating and self.validating and torch.is_grad_enabled():
                return _normalised(layer, given)
        return func(*args, **(kwargs or {}))

    def take_updates(self) -> list[Update]:
        """Returns the updates that were noted since the last call."""
        updates, self._updates = self._updates, []
        return updates

    def term(self, updates: list[Update], later_batches: int, span: int, own_share: float = 1.0) -> Tensor | None:
        """A scalar whose gradient is what one batch's `updates` add to the objective's; None if they add nothing.

        `later_batches` is the number of batches that follow this one in its optimizer step, and `span` the number of
        steps that this step stands for. Statistics that are not synchronised across ranks count `own_share` times.
        """
        for update in updates:
            update.layer.kept = 1.0
        shares = []
        for update in reversed(updates):
            shares.append(update.momentum * update.layer.kept * (own_share if update.process_group is None else 1))
            update.layer.kept *= 1 - update.momentum
        total = None
        for (layer, x, _, per_instance, group), share in zip(reversed(updates), shares):
            if x.requires_grad and share:
                if group is None:
                    variance, mean = _variance_and_mean(x, [*([] if per_instance else [0]), *range(2, x.ndim)])
                else:
                    mean, squares, count = moments(x, group)
                    variance = squares / (count - 1)
                value = (layer.by_mean * mean + layer.by_variance * variance).sum(-1).mean()
                over_span = span if layer.kept == 1 else (1 - layer.kept**span) / (1 - layer.kept)
                value = value * (share * layer.remembered * layer.kept**later_batches * over_span)
                total = value if total is None else total + value
        return total

    def step_back(self, batches: int) -> None:
        """Moves back over `batches` batches, each of which fades earlier ones as the last batch given to `term` did."""
        for layer in self._layers.values():
            layer.remembered *= layer.kept**batches


def _variance_and_mean(x: Tensor, dims: list[int]) -> tuple[Tensor, Tensor]:
    """The unbiased variance and the mean over `dims`, several times faster than `torch.var_mean` on the CPU."""
    mean = x.mean(dims, keepdim=True)
    centred = x - mean.detach()  # the variance has no slope in the mean
    return (centred * centred).sum(dims) / (x.numel() // mean.numel() - 1), mean.squeeze(dims)


def _new_layer(module: Any) -> _Layer:
    statistics = module.running_mean.detach(), module.running_var.detach()
    return _Layer(*map(torch.zeros_like, statistics), *(tensor.requires_grad_() for tensor in statistics))  # type: ignore[arg-type]


def _normalised(layer: _Layer, given: dict[str, Any]) -> Tensor:
    """Normalisation in eval mode, written so that it is differentiable by the running statistics."""
    x = given["input"]
    gain = (layer.variance + given["eps"]).rsqrt() * (1 if given["weight"] is None else given["weight"])
    shift = (0 if given["bias"] is None else given["bias"]) - layer.mean * gain
    if x.dtype != gain.dtype or not x.numel():
        return torch.addcmul(by_channel(shift, x), x, by_channel(gain, x)).to(x.dtype)
    # The same map, with a derivative that passes over the data once.
    return torch.native_batch_norm(x, gain, shift, torch.zeros_like(gain), torch.ones_like(gain), False, 0.0, 0.0)[0]
